import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from results.made_up import made_up_fit, made_up_record
from starts import mode_of

from pystanpfa import InputError, read_fit
from pystanpfa.base.findings import user_finding
from pystanpfa.data import Data, Trait
from pystanpfa.fits import Fit
from pystanpfa.inference.draws import RawDraws
from pystanpfa.storage.netcdf import write_datatree

TABLES = (
    *("summary", "loadings", "cutpoints", "correlations", "variance_shares", "factors"),
    *("ancestral", "ancestral_levels", "impute", "level_probabilities", "process_summary"),
    "tree_weights",
)


@pytest.fixture(scope="module")
def fit():
    """A fit with something in every part of the file."""
    rng = np.random.default_rng(1)
    latent, loadings, precision = oracle.random_case(rng, n_tips=6)
    sources = tuple(oracle.random_tree(rng, 8, kind) for kind in ("uneven", "polytomy"))
    data = replace(
        oracle.discretized(latent, {0: None, 1: [-0.5, 0.5]}),
        trees=tuple(tree.prune(latent.taxa) for tree in sources),
        source_trees=sources,
        notes=("2 tips have no row.",),
        annotations={"island": tuple("aabbcc")},
        source={"traits": "traits.csv", "binary": ["trait_1"]},
    )
    values = {
        "tree": rng.integers(2, size=(2, 6)),
        "cutpoints": np.sort(rng.normal(size=(2, 6, 2))),
    }
    record = made_up_record(
        data, loadings, precision, process="ou", shape=(2, 6), jitter=0.2, **values
    )
    draws = RawDraws(
        record.draws.values,
        {"diverging": rng.random((2, 6)) < 0.3, "n_steps": rng.integers(9, size=(2, 6))},
        np.array([0, 3, 5]),
        np.tile(latent.values[data.liability_cells], (2, 3, 1)),
        extras={"rate": rng.normal(size=(2, 6, 2, 3)), "trait": rng.integers(9, size=(2, 6))},
    )
    record = replace(
        record,
        draws=draws,
        rhat={"loadings": 1 + rng.random((2, 4)), "half_life": np.array(np.nan)},
        ess={"loadings": rng.random((2, 4)), "half_life": np.array(7.0)},
        converged=False,
        findings=(user_finding("3 draws diverged."),),
        modes=(mode_of(loadings, precision, np.array([-0.5, 0.5]), 0.4, 1, -20.5, 3),),
        switching=((1, 2),),
        program="model {\n}\n",
    )
    scores = pd.DataFrame({"n_factors": [1, 2], "strength": np.nan, "score": [-np.inf, 0.1]})
    table = pd.DataFrame({"process": ["bm", "ou"], "best": [False, True]})
    return Fit(record).with_selection(scores, table, ["Close."]).with_settings(display={"a": [1]})


@pytest.fixture(scope="module")
def content(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "posterior.nc"
    fit.save(path)
    return path.read_bytes()


@pytest.fixture
def path(content, tmp_path):
    (tmp_path / "posterior.nc").write_bytes(content)
    return tmp_path / "posterior.nc"


def test_a_reopened_fit_gives_the_very_same_answers(fit, path):
    again = read_fit(path.parent)
    for name in TABLES:
        pd.testing.assert_frame_equal(
            getattr(again, name)(), getattr(fit, name)(), check_exact=True
        )
    assert again.impute(unsampled=True).equals(fit.impute(unsampled=True))
    assert again.modes.equals(fit.modes) and again.draws.identical(fit.draws)
    for name in ("model", "settings", "converged", "warnings", "switching", "program", "versions"):
        assert getattr(again, name) == getattr(fit, name)
    for name in ("traits", "taxa", "standardize", "notes", "annotations", "source"):
        assert getattr(again.data, name) == getattr(fit.data, name)
    assert again.selection.scores.equals(fit.selection.scores)
    assert again.selection.table.equals(fit.selection.table)
    assert again.selection.notes == ("Close.",)
    assert list(again._record.draws.extras) == ["rate", "trait"]


def test_a_users_branches_are_kept(tmp_path):
    rng = np.random.default_rng(2)
    data, *parameters = oracle.random_case(rng)
    branches = {name: rng.random((2, 3, data.tree.n_nodes, 2)) for name in ("variance", "pull")}
    fit = made_up_fit(data, *parameters, raw={"branches": branches})
    fit.save(tmp_path / "own.nc")
    assert read_fit(tmp_path / "own.nc").factors().equals(fit.factors())


def test_the_file_opens_in_xarray_and_arviz_without_this_package(fit, path):
    script = """
import json, sys
sys.modules["pystanpfa"] = None
import arviz, xarray
stored = xarray.open_datatree(sys.argv[1])
assert len(arviz.summary(arviz.from_netcdf(sys.argv[1]), var_names=["loadings"])) == 8
print(json.dumps([stored["posterior/loadings"].dims, json.loads(stored.attrs["settings"])]))
"""
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=True)
    assert json.loads(done.stdout) == [["chain", "draw", "factor", "trait"], fit.settings]


ODD = [
    "",
    " a ",
    "1",
    "NA",
    "nan",
    "a/b",
    "a\0",
    "a\0b",
    "\udcff",
    "=1+1",
    "Ö'$\"\n🐢",
    "x" * 70_000,
]


@settings(max_examples=3)
@given(st.lists(st.text(max_size=8), min_size=len(ODD), max_size=len(ODD), unique=True))
def test_any_names_survive(tmp_path_factory, traits):
    data, *parameters = oracle.random_case(np.random.default_rng(3), len(ODD), len(ODD))
    tree = replace(data.tree, tip_names=tuple(ODD), name=ODD[-2])
    data = Data.from_arrays(data.values, tree, [Trait(name) for name in traits])
    path = tmp_path_factory.mktemp("ö [1]") / "a b.nc"
    made_up_fit(data, *parameters).save(path)
    again = read_fit(path)
    assert (again.data.trait_names, again.data.tree.name) == (tuple(traits), ODD[-2])
    assert list(again.factors()["taxon"][::2]) == ODD


def test_damage_anywhere_is_noticed(content, path):
    for at in np.linspace(8, len(content) - 40, 25).astype(int):
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        with pytest.raises(InputError, match=r"posterior\.nc is damaged"):
            read_fit(path)
    for size in (0, 4, 100, len(content) // 2, len(content) - 100):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=r"posterior\.nc is damaged"):
            read_fit(path)


@pytest.mark.parametrize(
    ("where", "value", "cause"),
    [
        ("trees/parent", 10**6, "branches"),
        ("posterior/tree", 2, "trees"),
        ("latent/draw", 6, "draws"),
    ],
)
def test_parts_that_disagree_are_refused(path, where, value, cause):
    with h5py.File(path, "r+") as file:
        file[where][0] = value
    with pytest.raises(InputError, match=f"damaged.*{cause} do not agree"):
        read_fit(path)


def test_a_newer_format_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 9
    with pytest.raises(InputError, match=r"newer pystanpfa, in format 9.*Upgrade"):
        read_fit(path)


def test_other_files_are_named_for_what_they_are(tmp_path):
    xr.Dataset({"x": ("i", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "traits.csv").write_text("taxon,mass\na,1\n")
    for name in ("other.nc", "traits.csv"):
        with pytest.raises(InputError, match=f"{name} is .*not a pystanpfa fit"):
            read_fit(tmp_path / name)
    with pytest.raises(InputError, match=r"posterior\.nc cannot be read"):
        read_fit(tmp_path)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99, 1])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(fit, content, path, share):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * (len(content) - 1)), limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == content


def test_saving_holds_no_copy_of_the_file(tmp_path):
    values = np.ones(5_000_000)
    stored = xr.DataTree(xr.Dataset({"x": ("i", values)}))
    write_datatree(stored, tmp_path / "first.nc")  # It imports the libraries.
    tracemalloc.start()
    try:
        write_datatree(stored, tmp_path / "second.nc")
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 4
    finally:
        tracemalloc.stop()


def test_saving_needs_a_files_name_in_a_folder_that_exists(fit, tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        fit.save(tmp_path)
    with pytest.raises(InputError, match="there is no folder"):
        fit.save(tmp_path / "nowhere" / "fit.nc")
