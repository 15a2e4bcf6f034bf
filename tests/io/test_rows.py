"""Reading covariates, individuals, known errors and long tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pystanpfa as pfa

pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.InputWarning")

TREE = "((a:1,b:1):1,((c:1,d:1):0.5,(e:1,f:1):0.5):0.5);"
TAXA = """species,mass,mass_se,wing,size,diet,nests
a,10,1,3.1,1,seeds,yes
b,20,4,2.9,2,fish,yes
c,15,,4.0,4,seeds,no
d,40,2,5.5,8,fruit,no
e,25,0,3.3,3,fish,yes
f,30,3,6.1,5,fruit,no
"""
ROWS = """species,mass,wing,size,sex,nests,range
b,2,1.0,1,f,yes,7
a,1,2.0,2,f,no,5
a,4,,4,m,no,5
b,8,3.0,5,m,,7
c,3,5.0,4,m,no,9
A,2,7.0,3,f,no,5
d,5,4.0,9,f,yes,2
"""
LONG = """species,trait,value,se,family
a,mass,1,0.1,X
a,wing,2,0.2,X
b,mass,3,0.3,X
c,wing,5,0.5,Y
c,mass,4,0.4,Y
d,wing,7,0.7,Y
"""


@pytest.fixture
def load(tmp_path):
    def read(text, **options):
        (tmp_path / "traits.csv").write_text(text)
        (tmp_path / "tree.nwk").write_text(TREE)
        return pfa.load(tmp_path / "traits.csv", tmp_path / "tree.nwk", **options)

    return read


def notes(data):
    return " ".join(data.notes)


def test_covariates_become_centred_numbers_contrasts_and_their_products(load):
    data = load(TAXA, covariates="size:diet", log="size", reference={"diet": "Seeds"})
    assert data.trait_names == ("mass", "mass_se", "wing")
    assert data.design.names == (
        "size",
        "diet=fish",
        "diet=fruit",
        "size:diet=fish",
        "size:diet=fruit",
    )
    size = np.log([1, 2, 4, 8, 3, 5])
    fish = np.array([0, 1, 0, 0, 1, 0])
    scaled = (size - size.mean()) / size.std()
    assert (
        pytest.approx(np.array([scaled, fish, scaled * fish])) == data.design.values[:, [0, 1, 3]].T
    )
    assert data.design.scales == pytest.approx([size.std(), 1, 1, size.std(), size.std()])
    assert '"size", "diet" joined too' in notes(data) and 'reference level "seeds"' in notes(data)


def test_log_all_takes_the_positive_covariates_too(load):
    table = TAXA.replace("a,10,1,3.1,1", "a,10,1,3.1,0")
    assert load(TAXA, columns="mass", covariates="size", log="all").covariates.variables[0].log
    data = load(table, columns="mass", covariates="size", log="all")
    assert not data.covariates.variables[0].log and '"size" is not logged' in notes(data)


def test_a_row_without_a_covariate_is_left_out_and_its_level_with_it(load):
    data = load(
        TAXA.replace("8,fruit", "NA,fruit").replace("5,fruit", "5,"), covariates="size,diet"
    )
    assert data.taxa == ("a", "b", "c", "e") and data.design.names == ("size", "diet=seeds")
    assert 'Left out 2 of 6 rows, with no value of "size", "diet"' in notes(data)
    assert 'no row for "d", "f"' in notes(data)


def test_a_level_of_one_taxon_is_named_and_no_other_is(load):
    assert "Warning" not in notes(load(TAXA, covariates="diet", exclude="mass_se"))
    data = load(TAXA.replace("5,fruit", "5,seeds"), covariates="diet")
    assert 'Warning: only the taxon "d" has the level "fruit" of the covariate "diet"' in notes(
        data
    )


def test_nearly_collinear_covariates_are_named(load):
    table = pd.read_csv(pd.io.common.StringIO(TAXA)).assign(twice=[2, 4.1, 8, 16, 6.1, 10])
    data = load(table.to_csv(index=False), covariates="size,twice")
    assert '"twice" is nearly collinear with "size"' in notes(data)
    assert "collinear" not in notes(load(TAXA, covariates="size,wing"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TAXA, {"covariates": "diet,nests,size,wing,mass"}, '"mass" follows exactly from "diet='),
        (TAXA, {"covariates": "size", "columns": "size,mass"}, '"size" is given both as a trait'),
        (TAXA, {"covariates": "diet", "categorical": "diet"}, "needs no declaring"),
        (TAXA, {"covariates": "size*diet"}, "is a formula"),
        (TAXA, {"covariates": "__import__('os')"}, "there is no column"),
        (TAXA, {"covariates": "diet", "log": "diet"}, "not a positive number"),
        (
            TAXA,
            {"covariates": "diet", "reference": "diet=meat"},
            'no level among the rows kept "meat"',
        ),
        (TAXA, {"covariates": "size", "reference": "diet=fish"}, "is no covariate"),
        (TAXA, {"covariates": "diet:nests"}, "has one value in all the rows"),
        (TAXA, {"se": "mass"}, "Write it as TRAIT=COLUMN"),
        (TAXA, {"se_suffix": "_err"}, 'no column is named as another plus "_err"'),
        (
            TAXA.replace("20,4", "20,-4"),
            {"se_suffix": "_se"},
            'line 3, column "mass_se": -4 cannot',
        ),
        (TAXA, {"sd": {"mass": "mass_se"}}, "no sample size"),
        (TAXA, {"sample_size": "size"}, "Add --sd"),
        (TAXA, {"se": {"size": "mass_se"}, "covariates": "size"}, "covariates and discrete traits"),
        (TAXA, {"individuals": True}, "no variation within taxa"),
        (ROWS, {}, "--individuals, or take their means with --average"),
        (ROWS, {"individuals": True, "average": True}, "Give one"),
        (
            ROWS,
            {"individuals": True, "binary": "sex"},
            'line 4, .*"a" has "m" here, but "f" in line 3',
        ),
        (ROWS, {"average": True, "covariates": "sex"}, "text has no mean"),
        (
            LONG.replace("trait,value,se", "what,size,x").replace(",0.", ",x"),
            {},
            '--long "what,size"',
        ),
        (LONG.replace("c,mass,4", "c,mass,4 or 5"), {}, 'line 6, column "mass"'),
        (LONG + "a,mass,2,0.1,X\n", {"individuals": True}, "which values belong to one individual"),
        (LONG.replace("family", "unit"), {}, '"wing" is in "Y" here, and in "X" above'),
    ],
)
def test_bad_input_is_named(load, text, options, message):
    with pytest.raises(pfa.InputError, match=message):
        load(text, **options)


def test_individuals_keep_their_rows_and_a_number_that_varies_enters_twice(load):
    data = load(ROWS, individuals=True, covariates="size,sex", binary="nests", log="mass")
    assert data.trait_names == ("mass", "wing", "nests", "range")
    assert data.individuals.varies.tolist() == [True, True, False, False]
    assert data.individuals.lines.tolist() == [3, 4, 7, 2, 5, 6, 8]
    assert data.measured[:2] == pytest.approx(np.array([[2, 4.5, 0, 5], [4, 2, 1, 7]]))
    assert data.design.names == ("size", "size (within taxa)", "sex=m")
    assert data.design.varies.tolist() == [False, True, True]
    deviations = data.design.values[:, 1] * data.design.scales[1]
    assert deviations == pytest.approx([-1, 1, 0, -2, 2, 0, 0])
    assert 'as its rows never differ: "range"' in notes(data)


def test_averages_are_taken_after_the_log_and_suit_the_papers_model(load):
    data = load(ROWS, average=True, log="mass", columns="mass,wing")
    assert data.measured == pytest.approx(np.array([[2, 4.5], [4, 2], [3, 5], [5, 4]]))
    assert data.values.std(axis=0) == pytest.approx(1) and not data.mixed_parts
    assert data.annotations["nests"] == ("no", "yes", "no", "yes")
    assert data.annotations["sex"] == ("", "", "m", "f")


def test_errors_follow_the_log_and_a_missing_one_is_pooled(load):
    plain = load(TAXA, se_suffix="_SE")
    logged = load(TAXA, se="mass=mass_se", log="mass")
    assert plain.trait_names == ("mass", "wing", "size")
    assert plain.errors[:, 0] == pytest.approx([1, 4, 6**0.5, 2, 0, 3])
    assert logged.errors[:, 0] == pytest.approx([0.1, 0.2, 0.0125**0.5, 0.05, 0, 0.1])
    assert plain.error_variance[1, 0] == pytest.approx(16 / np.var([10, 20, 15, 40, 25, 30]))
    assert '1 value of "mass" had no error' in notes(plain)
    assert 'No error is known for "wing", "size"' in notes(plain)


def test_an_sd_is_divided_by_the_root_of_its_sample_size(load):
    data = load(TAXA, sd={"mass": "mass_se"}, sample_size="size")
    pooled = np.sqrt(np.mean(np.array([4, 2, 0, 3]) ** 2))  # One individual has no sd.
    assert data.errors[:, 0] == pytest.approx(
        [pooled, 4, pooled, 2, 0, 3] / np.sqrt([1, 2, 4, 8, 3, 5])
    )


def test_the_error_of_an_average_is_that_of_a_mean(load):
    table = "species,x,x_se\na,1,3\na,2,4\nb,5,1\nc,3,2\n"
    assert load(table, average=True, se_suffix="_se").errors[:, 0] == pytest.approx([2.5, 1, 2])


def test_a_long_table_brings_its_errors_and_what_belongs_to_the_taxon(load):
    data = load(LONG, se_suffix="_se")
    np.testing.assert_equal(data.measured, [[1, 2], [3, np.nan], [4, 5], [np.nan, 7]])
    assert data.errors == pytest.approx(np.nan_to_num(data.measured) / 10)
    assert data.annotations["family"] == tuple("XXYY") and "read as a long one" in notes(data)


@given(st.integers(0, 10_000))
def test_long_and_wide_tables_of_individuals_give_the_same_data(seed):
    data = pfa.simulate(6, 3, 1, individuals=[2, 1, 3, 1, 2, 2], seed=seed).data
    wide = pd.DataFrame(data.individuals.measured, columns=list(data.trait_names))
    wide = wide.assign(
        species=np.array(data.taxa)[data.row_taxon], specimen=[f"s{i}" for i in wide.index]
    )
    long = wide.melt(["species", "specimen"], var_name="trait").sample(frac=1, random_state=seed)
    options = {"individuals": True, "columns": data.trait_names}
    one, other = (pfa.load(x.reset_index(drop=True), data.tree, **options) for x in (wide, long))
    assert one.measured == pytest.approx(other.measured)
    assert sorted(one.individuals.measured.tolist()) == sorted(other.individuals.measured.tolist())
