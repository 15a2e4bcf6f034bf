"""Values that are not what they seem, and ordinary files that must not be refused."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from Bio import Phylo

from pystanpfa import InputError, load
from pystanpfa.io.tables.strays import find_strays
from pystanpfa.io.trees.reader import read_trees

N = 30
STAR = "[&R](" + ",".join(f"t{i}:1" for i in range(N)) + ");"
USUAL = np.random.default_rng(1).normal(50, 5, N).round(2).tolist()
TABLE = "taxon,x\nA,1\nB,2\nC,4\nD,3\n"


def table(**columns):
    """A column that is too short is filled with its last cells, over and over."""
    full = {name: np.resize(np.array(x, object), N) for name, x in ({"x": USUAL} | columns).items()}
    return pd.DataFrame({"taxon": [f"t{i}" for i in range(N)], **full}).to_csv(index=False)


def warned(data):
    return " ".join(note for note in data.notes if note.startswith("Warning"))


@pytest.mark.parametrize("codes", [[-1, -1], [0, 0, 0], [888, 888], [-7, -7, -8], [2.5, 2.5]])
def test_any_code_far_from_the_other_values_is_named_with_a_cure_that_works(read, codes):
    text = table(mass=codes + USUAL[len(codes) :])
    cures = [f"mass={code}" for code in set(codes)]
    assert all(f"--na {cure}" in warned(read(text, STAR)) for cure in cures)
    cured = read(text, STAR, na=cures)
    assert not warned(cured) and (~cured.observed).sum() == len(codes)
    assert not warned(read(text, STAR, not_na=cures))


def test_a_code_among_states_or_in_a_covariate(read):
    assert "--na s=9" in warned(read(table(s=[0, 1, 2, 9]), STAR, ordinal="s"))
    assert "--na z=0" in warned(read(table(z=[0, 0, *USUAL[2:]]), STAR, covariates="z"))
    assert not warned(read(table(s=[-1, 0, 1], toes=[0, 1, 4]), STAR, ordinal="s"))


def test_python_warnings_name_keywords(write):
    with pytest.warns(UserWarning, match=r'na=\{"m": "0"\}'):
        load(write(table(m=[0, 0, *USUAL[2:]]), "t.csv"), write(STAR))


def test_minus_one_is_named_even_among_skewed_values(read):
    masses = [-1, -1, *np.exp(np.linspace(-2, 8, N - 2))]
    assert "--na mass=-1" in warned(read(table(mass=masses), STAR))


@pytest.mark.parametrize("log", [None, "all"])
@pytest.mark.parametrize("cell", [4987, 0.4987])
def test_one_wild_cell_is_named_and_not_called_skew(read, cell, log):
    data = read(table(mass=[*USUAL[:3], cell, *USUAL[4:]]), STAR, log=log)
    assert f'line 5, column "mass": {cell}' in warned(data)
    assert "skewed" not in " ".join(data.notes)


@pytest.mark.parametrize("n", [15, 50, 500])
def test_honest_columns_are_seldom_suspected(n):
    rng = np.random.default_rng(n)
    makers = [
        lambda: rng.normal(size=n),
        lambda: rng.normal(30, 4, n).round(),
        lambda: rng.lognormal(0, 2, n),
        lambda: rng.lognormal(3, 1, n).round(),
        lambda: rng.poisson(4, n) * 1.0,
        lambda: rng.exponential(5, n).round(1) * (rng.random(n) < 0.6),
    ]
    alarms = [find_strays(make(), False) is not None for make in makers for _ in range(100)]
    assert np.mean(alarms) < 0.01


@pytest.mark.parametrize("cell", ["0&1", "0/1", "{01}", "(0,1)", "{0 1}", "0+1", "0 or 1", "01"])
@pytest.mark.parametrize("role", ["columns", "binary", "ordinal"])
def test_polymorphic_states_are_refused_with_a_cure_that_works(read, refusal, cell, role):
    text = table(s=[cell, *"01" * 15][:N])
    assert "polymorphic" in refusal(text, STAR, **{role: "s"})
    data = read(text, STAR, na=f"s={cell}", **{role: "s"})
    assert np.flatnonzero(~data.observed[:, -1]).tolist() == [0]


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["0", "1", "2", "12"], {}),
        (["0", "1", "2", "12"], {"ordinal": "s"}),
        (["0", "1", "0&1"], {"categorical": "s"}),
        (["red", "blue", "blue/red"], {"categorical": "s"}),
    ],
)
def test_polymorphic_states_that_can_be_read_are_warned_of(read, cells, options):
    assert f'"{cells[-1]}"' in warned(read(table(s=cells), STAR, **options))


def test_padded_numbers_and_counts_are_not_polymorphic(read):
    assert not warned(read(table(month=["01", "02", "06", "12"], eggs=[*range(13)]), STAR))


def test_rounding_noise_is_left_out_but_tiny_measurements_are_not(read):
    noise = (np.array(USUAL) - 50) * 1e-17
    data = read(table(null=noise, one=1 + 100 * noise, rate=np.array(USUAL) * 1e-17), STAR)
    assert data.trait_names == ("x", "rate")
    assert any("rounding noise" in note and '"null", "one"' in note for note in data.notes)


def test_components_scaled_one_by_one(read):
    text = table(**{f"PC{k}": np.roll(USUAL, k) / k for k in (1, 2, 3)})
    assert "--standardize largest" in warned(read(text, STAR))
    assert not warned(read(text, STAR, standardize="largest"))


def test_bookkeeping_among_the_traits(read):
    whole = np.arange(N) * 7 % N
    odd = {"ncbi_taxid": whole + 9000, "Year": whole + 1990, "N": whole, "x.SE": whole / 100}
    text = table(**odd, leaf_N=USUAL, width=whole, lipid=whole)
    told = warned(read(text, STAR))
    assert all(f'"{name}"' in told for name in odd)
    assert not any(name in told for name in ("leaf_N", "width", "lipid"))
    assert not warned(read(text, STAR, columns=list(odd)))


def test_na_among_codes(read):
    text = table(realm=["NA", "NT", "PA"], venom=["NA", "YES", "NO"], y=["NA", *USUAL])
    options = {"categorical": "realm", "binary": "venom"}
    told = warned(read(text, STAR, **options))
    assert "--not-na realm=NA" in told and "venom" not in told
    data = read(text, STAR, not_na={"realm": "NA"}, **options)
    assert "realm=NA" in data.trait_names and not warned(data) and not data.table["y"].notna().all()


def test_na_for_one_column_and_what_it_took(read, refusal):
    text = "taxon,area,toes\nA,0.0,0\nB,2,0\nC,4,5\nD,3,4\n"
    assert "--na area=0" in refusal(text, log="area")
    for na in ("area=0", {"area": [0]}):
        assert read(text, log="area", na=na).observed.sum(axis=0).tolist() == [3, 4]
    assert '1 in "area" and 2 in "toes"' in " ".join(read(text, na=0).notes)
    assert 'Did you mean "area"' in refusal(text, na="aera=0")
    assert "took no cell" in " ".join(read(text, na=7).notes)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("species,Mass,Petal,,\n,,length,width,depth", ("Mass", "length", "width", "depth")),
        (",Mass,Petal,,\nspecies,,length,width,depth", ("Mass", "length", "width", "depth")),
        ("Table S1\nspecies,Mass,Petal,,\n,,l,w,d", ("Mass", "l", "w", "d")),
        ("Table S1,,,,\n,Mass,Petal,,\nspecies,,l,w,d", ("Mass", "l", "w", "d")),
        ("Table S1,,,,\nspecies,a,b,Petal,\n,,,l,w", ("a", "b", "l", "w")),
        ("species,Mass,Petal,,\n,g,l,w,d", ("Mass g", "l", "w", "d")),
        ("species,a,b,Petal,\n,,,length,width", ("a", "b", "length", "width")),
        (",Sepal,,Petal,\nspecies,l,w,l,w", ("Sepal l", "Sepal w", "Petal l", "Petal w")),
        (",Sepal,,Petal,\nspecies,a,b,c,d", ("a", "b", "c", "d")),
        ("species,a,b,c,d\n,g,mm,mm,mm", ("a", "b", "c", "d")),
    ],
)
def test_a_header_of_two_rows_keeps_every_trait(read, header, names):
    data = read(f"{header}\nA,1,2,3,4\nB,5,6,7,9\nC,2,1,5,3\nD,7,7,1,1\n")
    assert data.trait_names == names and data.measured[0].tolist() == [1, 2, 3, 4]


BIRDS = "((Pica_pica:1,Pica_nuttalli:1):1,(Sitta_pusilla:1,Emberiza_pusilla:1):1);"


@pytest.mark.parametrize("options", [{}, {"taxon_column": "Genus,Species"}])
def test_genus_and_species_in_two_columns(read, options):
    text = "Species,x,Genus\npusilla,4,Emberiza\npica,1,Pica\nnuttalli,2,Pica\npusilla,3,Sitta\n"
    assert read(text, BIRDS, **options).measured[:, 0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("form", ["sample_{}", "{}.fasta", "X{}_R1", "{}_ott1{}"])
def test_a_shared_prefix_or_suffix_on_either_side(read, form):
    a, b, c, d = (form.format(name, ord(name)) for name in "ABCD")
    data = read(TABLE, f"(({a}:1,{b}:1):1,({c}:1,{d}:1):1);")
    assert data.taxa == (a, b, c, d) and data.measured[:, 0].tolist() == [1, 2, 4, 3]
    assert "prefix or suffix" in " ".join(data.notes)
    if "ott" not in form:
        assert read(f"id,x\n{b},2\n{a},1\n{d},3\n").measured[:, 0].tolist() == [1, 2, 3]


def test_names_that_only_look_alike_are_not_matched(refusal):
    assert "in common" in refusal(",x\n1,5.5\n2,7.5\n3,6.5\n", "((t1:1,t2:1):1,t3:2);")
    assert "in common" in refusal("taxon,x\nAus a,5\nAus b,7\n", "(Bus_a:1,Bus_b:1);")


def test_a_table_of_names_in_either_direction(read, refusal, write):
    text = "code,x\np,1\nq,2\nC,4\n"
    files = [write("old,new\np,B\nq,A\n", "one.csv"), write("B\tp\nA\tq\n", "other.tsv")]
    for rename in (*files, {"p": "B", "q": "A"}):
        assert read(text, rename=rename).table["x"].to_dict() == {"A": 2, "B": 1, "C": 4}
    assert "several tips" in refusal(text, rename=write("p,A\np,B\nq,D\n"))
    assert "second row" in refusal(text, rename={"p": "C", "q": "A"})


@pytest.mark.parametrize("form", ["{} g", "{}mm", "{}%", "${}", "{} °C", "{} km2", "{} mg/L"])
def test_one_unit_throughout_a_column(read, form):
    data = read(table(y=["NA", *map(form.format, USUAL[1:])]), STAR)
    assert data.measured[1:, 1].tolist() == USUAL[1:]
    assert form.format("").strip() in " ".join(data.notes)


def test_mixed_units_are_refused_and_labels_are_no_units(read, refusal):
    for odd in ("2 kg", "2"):
        assert "not a number" in refusal(f"taxon,x\nA,1 g\nB,{odd}\nC,3 g\n")
    assert read("taxon,x,plot\nA,1,1b\nB,2,2b\nC,4,7b\n").trait_names == ("x",)


def test_ranges_are_called_ranges(read, refusal):
    data = read(table(clutch=["2-4", "3", "1 to 2", "5\u20138"]), STAR)
    assert any("ranges" in note and "clutch" in note for note in data.notes)
    assert "is a range" in refusal(table(clutch=["2-4", *USUAL]), STAR)


def test_binary_all(read):
    text = table(a=[0, 1], b=["yes", "No", "no", "NA"], c=[0, 1, 2], d=[1], e=[0, 1], f=[0, 1])
    data = read(text, STAR, binary="all", exclude="e", ordinal="f")
    kinds = {trait.name: trait.kind[0] for trait in data.traits}
    assert kinds == {"x": "c", "a": "b", "b": "b", "c": "c", "f": "o"}


def test_faults_in_parts_of_the_table_that_are_left_out(read, refusal):
    text = "taxon,x,h,h\nA,1,wet,1\nB,2,dry,2\nC,4,wet,5\n"
    assert read(text, exclude="h").trait_names == ("x",)
    assert read("taxon,x,n,n\nA,1,u,v\nB,2,u,w\n").trait_names == ("x",)
    assert read(TABLE + "Z,1,2,3\n").n_taxa == 4
    assert "cells" in refusal(TABLE.replace("D,3", "D,1,2,3"))


@pytest.mark.parametrize("part", ["(Y:-3,Z:1):1", "(Y,Z):1", "(Z:1,Z:1):1", "(:1,Z:nan)"])
def test_faults_in_parts_of_the_tree_that_are_left_out(read, refusal, write, part):
    tree = f"(((A:1,B:1):1,{part}):1,(C:1,D:1):2);"
    data = read(TABLE, tree)
    assert data.tree.total_length == 8 and "let pass" in " ".join(data.notes)
    assert "tree.nwk, line 1" in refusal(TABLE + "Y,5\nZ,6\n", tree)
    with pytest.raises(InputError):
        read_trees(write(tree))


@pytest.mark.parametrize(
    ("tree", "spare"),
    [
        ("(((A:1,B:1):1,(Y:-3,Z:1):1):1,(C:1,D:1):2);", "Z"),
        ("(((A:1,B:1):1,(Y:1,(Z:1,Z:1):1):1):1,(C:1,D:1):2);", "Y"),
        ("(Y:1,(((A:1,B:1):1,Z:1):1,(C:1,D:1):2):-3);", "Z"),
    ],
)
def test_no_tip_beyond_a_fault_is_kept_for_prediction(read, tree, spare):
    assert set(read(TABLE, tree).source_trees[0].tip_names) == {*"ABCD", spare}


@pytest.mark.parametrize(
    ("tree", "total", "note"),
    [
        ("((A:1,B:1):-1.1e-16,(C:1,D:1):1);", 5, "rounding"),
        ("((A:100,B:100):-0.000001,(C:1,D:1):1);", 203, "rounding"),
        ("(A:3,(B:2,(C:1,D:1):1));", 8, "Warning"),
        ("((A:{r,0.25:b,0.75},B:{b,1}):{b,1},(C:{r,1},D:{r,1}):{r,0.5:b,1.5});", 7, "mapped"),
    ],
)
def test_ordinary_trees(read, tree, total, note):
    for given in [tree] + [Phylo.read(io.StringIO(tree), "newick") for _ in range("{" not in tree)]:
        data = read(TABLE, given)
        assert data.tree.total_length == total and note in " ".join(data.notes)


def zipped(name):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(name, "x")
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "role", "what"),
    [
        ("((A:1,(B:1)#H1:1::0.7):1,(C:1,#H1:1::0.3):1);", 1, "network"),
        ("((A:1,(B:1)x#H1:1):1,(C:1,x#H1:1):1);", 1, "network"),
        ("#NEXUS\nbegin networks;\nnetwork n=(A,B);end;", 1, "network"),
        (">A\nACGTACGTACGT\n", 1, "FASTA"),
        ('{"tree": "(A,B);"}', 1, "JSON"),
        (b"RDX3\nX\n\0\0\0\3", 1, "R data"),
        (b"%PDF-1.7\n", 0, "PDF"),
        (zipped("content.xml"), 0, "OpenDocument"),
        (zipped("traits.csv"), 0, "zip archive"),
        ("[individuals]\n4\n[landmarks]\n3\n", 0, "Morphologika"),
    ],
    ids=lambda value: str(value)[:8] if not isinstance(value, bytes) else "bytes",
)
def test_what_cannot_be_used_is_named(refusal, content, role, what):
    assert what in refusal(*[TABLE] * role, content)
