"""Users' own programs: what they add reaches the fit, and what they get wrong is said at once."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
from engines.own_programs import clade_rate, edited
from hypothesis import given
from hypothesis import strategies as st

import pystanpfa as pfa
from pystanpfa.analysis import model_and_settings
from pystanpfa.inference.stan import nuts
from pystanpfa.inference.stan.data_block import extra_arrays
from pystanpfa.inference.stan.user_program import preflight

pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.ConvergenceWarning")

DATA = oracle.random_case(np.random.default_rng(3), kind="polytomy")[0]
QUICK = {"chains": 2, "draws": 100, "seed": 1, "jobs": 1, "progress": False}
PER_FACTOR = "matrix[n_nodes, K] branches = branch_length * linspaced_row_vector(K, 1, 9);"


def tried(program, data=DATA, **keywords):
    return preflight(data, *model_and_settings(data, 2, program=program, seed=1, **keywords))


def below(tree, top):
    inside = np.arange(tree.n_nodes) == top
    for node in range(top - 1, -1, -1):
        inside[node] = inside[tree.parent[node]]
    return inside


@pytest.fixture(scope="module")
def fast_clade(tmp_path_factory):
    """A fit to traits that evolved 25 times as fast in one clade, and that clade's nodes."""
    rng = np.random.default_rng(5)
    tree = oracle.random_tree(rng, 40, "polytomy")
    clades = (below(tree, node) for node in range(tree.n_nodes))
    inside = min(clades, key=lambda nodes: abs(nodes[: tree.n_tips].sum() - 18))
    stretched = replace(tree, lengths=tree.lengths * np.where(inside, 25, 1))
    values = pfa.simulate(stretched, 5, 2, precision=[100] * 5, seed=2).data.values
    data = pfa.Data.from_arrays(values, tree)
    flags = pd.Series(inside[: tree.n_tips], index=data.taxa).sort_index()
    fit = pfa.fit(
        data,
        2,
        program=clade_rate(tmp_path_factory.mktemp("clade") / "clade.stan"),
        extra_data={"in_clade": flags},
        rotation_invariant=True,
        precision_prior=pfa.Gamma(1, 0.01),
        **QUICK,
    )
    return fit, inside


def test_a_new_parameter_is_recovered_and_diagnosed(fast_clade):
    fit, _ = fast_clade
    row = fit.summary().loc["clade_rate"]
    assert 3 < row["lower"] < 25 < row["upper"]
    assert row["ess"] > 20


def test_generated_quantities_keep_their_shape_through_a_file(fast_clade, tmp_path):
    fast_clade[0].save(tmp_path / "posterior.nc")
    fit = pfa.read_fit(tmp_path / "posterior.nc")
    posterior = fit.draws["posterior"]
    expected = posterior["clade_rate"].values[..., None, None] * [[1, 2, 3], [4, 5, 6]]
    np.testing.assert_allclose(posterior["table"], expected)
    assert "clade_rate ~ lognormal" in fit.program


def test_ancestors_follow_the_programs_own_process(fast_clade):
    fit, inside = fast_clade
    tree, draws = fit.data.tree, fit.draws["posterior"].to_dataset().stack(i=("chain", "draw"))

    def dense_means(rate_of):
        means = []
        for draw in (draws.isel(i=i) for i in range(draws.sizes["i"])):
            own = replace(tree, lengths=tree.lengths * np.where(inside, rate_of(draw), 1))
            # The oracle scales a tree to height 1, which the loadings and the root make up for.
            height = own.height / tree.height
            loadings, precision = draw["loadings"].values * height**0.5, draw["precision"].values
            mean, _ = oracle.factor_moments(
                own, fit.data.values, loadings, precision, root_precision=0.001 * height
            )
            means.append(mean[tree.n_tips :] * height**0.5)
        return np.mean(means, axis=0)

    ancestors = fit.ancestral(traits=False).pivot(index="node", columns="name", values="mean")
    np.testing.assert_allclose(ancestors, dense_means(lambda x: float(x["clade_rate"])), atol=1e-6)
    assert not np.allclose(ancestors, dense_means(lambda _: 1.0), atol=0.05)


@pytest.mark.filterwarnings("ignore:Rotating")
def test_nothing_is_rotated_unless_the_user_says_so(tmp_path):
    program = edited(
        tmp_path / "mine.stan",
        model="loadings[1, 1] ~ normal(-1, 0.05); loadings[2, 1] ~ normal(-2, 0.05);",
    )
    loadings = pfa.fit(DATA, 2, program=program, **QUICK).draws["posterior"]["loadings"].values
    np.testing.assert_allclose(loadings[..., 0].mean(axis=(0, 1)), [-1, -2], atol=0.06)


@pytest.mark.parametrize(
    "change", [{"branches": PER_FACTOR}, {"model": "loadings[1, 2] ~ normal(0, 1);"}]
)
def test_a_false_claim_of_invariance_is_refused(tmp_path, change):
    program = edited(tmp_path / "mine.stan", **change)
    assert tried(program) == ()
    with pytest.raises(pfa.InputError, match="rotating its loadings changed its log density"):
        tried(program, rotation_invariant=True)


def test_an_invariant_program_is_told_to_say_so(tmp_path):
    program = edited(tmp_path / "mine.stan")
    data = oracle.discretized(DATA, {0: None, 1: [-1, 0, 1]})
    assert tried(program, data, rotation_invariant=True) == ()
    assert tried(program, data, prior=pfa.Independent("triangular")) == ()
    with pytest.warns(UserWarning, match="pass rotation_invariant=True"):
        pfa.fit(data, 2, program=program, **QUICK | {"draws": 5})


def test_a_process_that_is_not_saved_never_passes_for_brownian(tmp_path):
    own_call = (
        "tree_log_likelihood = pfa_log_likelihood(y, observed, loadings, precision, 3 * branches,"
        " root_precision, left_child, right_child, level_start);"
    )
    program = edited(
        tmp_path / "a.stan", replacing=[("#include pfa/blocks/likelihood.stan", own_call)]
    )
    with pytest.raises(pfa.InputError, match="leaves saved_branches unset"):
        tried(program)
    (tmp_path / "b.stan").write_text(
        "data { int K; int P; }\n"
        "parameters { matrix[K, P] loadings; vector<lower=0>[P] precision; }\n"
        "model { to_vector(loadings) ~ std_normal(); precision ~ gamma(1, 1); }\n"
    )
    with pytest.raises(pfa.InputError, match="does not say how its factors evolve"):
        tried(tmp_path / "b.stan")


def test_another_likelihood_gets_a_warning_on_the_latent_values(tmp_path):
    include = "#include pfa/blocks/likelihood.stan"
    changed = f"{include}\ntree_log_likelihood *= 0.5;"
    program = edited(tmp_path / "mine.stan", replacing=[(include, changed)])
    (warning,) = tried(program, rotation_invariant=True)
    assert "changes the likelihood in more than its process" in warning.text


def test_stans_errors_point_into_the_users_files(tmp_path):
    program = edited(tmp_path / "mine.stan", model="oops ~ normal(0, 1);")
    line = program.read_text().splitlines().index("  oops ~ normal(0, 1);") + 1
    with pytest.raises(pfa.InputError, match=rf"(?s)mine\.stan', line {line},.* {line}: +oops ~"):
        tried(program)
    (tmp_path / "part.stan").write_text("\n\nreal x = ;\n")
    with pytest.raises(pfa.InputError, match=r"part\.stan', line 3,"):
        tried(edited(program, model="#include part.stan"))


def test_missing_and_misspelt_data_are_named(tmp_path):
    program = clade_rate(tmp_path / "clade.stan")
    for extra_data, message in [
        ({}, 'data variable "in_clade", which was not given'),
        ({"in_clad": [0] * 12}, '"in_clad", which .* never names'),
        ({"in_clade": [0] * 11}, "name=in_clade"),
        ({"in_clade": [0] * 12, "K": 3}, '"K", which pystanpfa passes'),
    ]:
        with pytest.raises(pfa.InputError, match=message):
            tried(program, extra_data=extra_data)


def test_a_program_for_the_other_prior_is_refused(tmp_path):
    program = edited(tmp_path / "mine.stan", base="shrinkage")
    assert tried(program, prior="shrinkage", rotation_invariant=True) == ()
    with pytest.raises(pfa.InputError, match='the data of the "shrinkage" prior'):
        tried(program)


@pytest.mark.parametrize(
    ("program", "message"), [("absent.stan", "cannot be read"), ("model {\n}", "is not a path")]
)
def test_a_program_must_be_a_file(program, message):
    with pytest.raises(pfa.InputError, match=message):
        tried(program)


@given(st.permutations(range(DATA.n_taxa + 2)))
def test_values_labelled_by_taxon_take_the_order_of_the_data(order):
    values = {f"t{number}": number for number in order}
    table = pd.DataFrame({"a": values, "b": values})
    arrays = extra_arrays(DATA, {"dict": values, "series": table["a"], "table": table})
    expected = [int(taxon[1:]) for taxon in DATA.taxa]
    assert arrays["dict"].tolist() == arrays["series"].tolist() == expected
    assert arrays["table"].T.tolist() == [expected, expected]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("text", "not a number"),
        ([[1, 2], [3]], "not a number"),
        ([1, None], "not a number"),
        ([1, np.nan], "missing value"),
        ({"t0": 1}, 'no value for "t1"'),
        (pd.Series([1, 2], index=["t0", "t0"]), "names a taxon twice"),
    ],
)
def test_values_that_stan_cannot_read_are_refused(value, message):
    with pytest.raises(pfa.InputError, match=message):
        extra_arrays(DATA, {"x": value})


@pytest.mark.parametrize(
    ("block", "statement", "construct"),
    [
        ("transformed_parameters", "jacobian += coordinates[1];", '"jacobian +="'),
        ("parameters", "tuple(real, vector[2]) pair;", "tuples"),
        ("data", "tuple(real, vector[2]) center;", "tuples"),
        ("generated_quantities", "array[1] tuple(real, complex) both;", "tuples"),
        ("parameters", "complex z;", "complex numbers"),
        ("transformed_data", "real q = quantile([1, 2, 3], 0.5);", 'the function "quantile"'),
        ("model", "target += -trace(tcrossprod(loadings));", 'the function "trace"'),
        ("generated_quantities", "tuple(real, real) pair = (1.0, 2.0);", "tuples"),
        ("generated_quantities", "real e = eigendecompose_sym([[1.0]]).2[1];", "tuples"),
        ("generated_quantities", "complex z = to_complex(precision[1], 2);", "complex numbers"),
        (
            "generated_quantities",
            "vector[K] s = singular_values(loadings);",
            'the function "singular_values"',
        ),
        (
            "generated_quantities",
            "matrix[2, 2] w = wishart_rng(4, identity_matrix(2));",
            'the function "wishart_rng"',
        ),
        (
            "generated_quantities",
            "real q = 1; if (precision[1] > 1) q = quantile(precision, 0.5);",
            'the function "quantile"',
        ),
    ],
)
def test_what_the_embedded_engine_lacks_is_named_with_its_line(
    block, statement, construct, tmp_path
):
    program = edited(tmp_path / "mine.stan", **{block: f"// {statement}\n{statement}"})
    line = program.read_text().splitlines().index(statement) + 1
    with pytest.raises(pfa.InputError) as refusal:
        tried(program)
    assert str(refusal.value) == (
        f"{program}, line {line}: the embedded engine cannot run {construct}. "
        'Run it on CmdStan, with --engine cmdstan (engine="cmdstan").'
    )


@pytest.mark.parametrize("block", ["model", "generated_quantities"])
def test_a_mistake_is_not_blamed_on_the_engine(block, tmp_path):
    statement = "target += precision[9];" if block == "model" else "real x = precision[9];"
    with pytest.raises(pfa.InputError, match=r"^Stan cannot run .* index 9 out of bounds[^(]*$"):
        tried(edited(tmp_path / "mine.stan", **{block: statement}))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_random_number_in_transformed_data_is_drawn_once_for_a_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(nuts, "_NUMBERS_PER_RUN", 1)
    program = edited(
        tmp_path / "mine.stan",
        transformed_data="real u = normal_rng(0, 1);",
        generated_quantities="real once = u; real each = normal_rng(0, 1);",
    )
    options = QUICK | {"program": program, "draws": 30, "warmup": 30}
    one, two = (pfa.fit(DATA, 1, **options | {"seed": x}).draws["posterior"] for x in (1, 2))
    assert len(np.unique(one["once"])) == 1 and len(np.unique(one["each"])) == 60
    assert one["once"][0, 0] != two["once"][0, 0]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_program_and_its_includes_reach_workers_as_text(tmp_path):
    class Elsewhere(ThreadPoolExecutor):
        """As on a cluster, a task is pickled and runs where the files are not."""

        def submit(self, *task, **keywords):
            sent = pickle.dumps((task, keywords))
            for path in tmp_path.glob("*.stan"):
                path.unlink()
            task, keywords = pickle.loads(sent)
            return super().submit(*task, **keywords)

    (tmp_path / "part.stan").write_text("real twice = 2 * precision[1];")
    program = edited(tmp_path / "mine.stan", generated_quantities="#include part.stan")
    data = replace(DATA, trees=DATA.trees * 2, source_trees=DATA.trees * 2)
    with Elsewhere(1) as executor:
        fit = pfa.fit(data, 1, program=program, executor=executor, **QUICK | {"draws": 10})
    posterior = fit.draws["posterior"]
    np.testing.assert_allclose(posterior["twice"], 2 * posterior["precision"][..., 0])
    assert not program.exists() and "real twice" in fit.program
    assert fit.settings["program"] == str(program)
