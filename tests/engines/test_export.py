"""export_stan, its commands as a user runs them, and from_cmdstan."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import oracle
import pytest
from engines.own_programs import CENTER, beyond_embedded, clade_rate

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.storage.manifest import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.ConvergenceWarning", "ignore:Label")

RNG = np.random.default_rng(4)
PLAIN = oracle.random_case(RNG, n_tips=10)[0]
DATA = replace(
    oracle.discretized(PLAIN, {2: None, 3: np.nanquantile(PLAIN.values[:, 3], [0.3, 0.7])}),
    notes=("A note.",),
    annotations={"group": tuple("ababababab")},
)
TREES = (PLAIN.tree, oracle.random_tree(RNG, 10, "polytomy"))
OPTIONS = {"chains": 2, "draws": 300, "seed": 1, "jobs": 1, "progress": False}


def run_script(folder, cmdstan):
    environment = os.environ | {"CMDSTAN": str(cmdstan)}
    done = subprocess.run(
        ["sh", folder / "run.sh"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-2000:]
    return folder


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    return pfa.export_stan(DATA, 2, tmp_path_factory.mktemp("export") / "new", **OPTIONS)


@pytest.fixture(scope="module")
def sampled(exported, cmdstan, tmp_path_factory):
    return run_script(shutil.copytree(exported, tmp_path_factory.mktemp("run") / "moved"), cmdstan)


@pytest.fixture
def folder(sampled, tmp_path):
    return shutil.copytree(sampled, tmp_path / "copy")


def test_the_program_stands_alone(exported):
    (program,) = exported.glob("*.stan")
    assert "#include" not in program.read_text()


def test_the_draws_make_the_fit_that_fit_gives(sampled):
    theirs, ours = pfa.from_cmdstan(sampled), pfa.fit(DATA, 2, sampler="nuts", **OPTIONS)
    for name in ("scale", "precision", "cutpoints"):
        one, two = (fit.draws["posterior"][name].values for fit in (ours, theirs))
        assert one.shape == two.shape
        error = np.nan_to_num(np.hypot(mcse_of_mean(one), mcse_of_mean(two)))
        assert (abs(one.mean(axis=(0, 1)) - two.mean(axis=(0, 1))) <= 4 * error).all()
    assert theirs.model == ours.model
    assert theirs.modes.equals(ours.modes)
    assert theirs.data.table.equals(DATA.table)
    for name in ("traits", "notes", "annotations", "taxa"):
        assert getattr(theirs.data, name) == getattr(DATA, name)
    np.testing.assert_array_equal(theirs.data.tree.depths, DATA.tree.depths)
    assert len(theirs.impute()) == (~DATA.observed).sum()


def test_too_few_draws_do_not_pass_for_converged(sampled):
    with pytest.warns(pfa.ConvergenceWarning):
        fit = pfa.from_cmdstan(sampled, sampled / "output_2.csv")
    assert not fit.converged
    assert fit.settings["chains"] == 1


def test_plain_cmdstanpy_with_its_own_warm_up_and_few_digits(folder):
    import cmdstanpy

    run = cmdstanpy.CmdStanModel(exe_file=folder / "model").sample(
        data=folder / "data.json",
        inits=str(folder / "init_1.json"),
        inv_metric=str(folder / "metric.json"),
        chains=1,
        iter_warmup=20,
        iter_sampling=30,
        sig_figs=6,
        save_diagnostics=True,
        output_dir=folder / "mine",
        seed=1,
        show_progress=False,
    )
    assert len(list((folder / "mine").glob("*.csv"))) == 2
    for files in (run, run.csv_files, folder / "mine", (folder / "mine").glob("*.csv")):
        precision = pfa.from_cmdstan(folder, files).draws["posterior"]["precision"][0]
        np.testing.assert_allclose(precision, run.stan_variable("precision"))


def test_other_tables_and_a_new_layout_of_the_program_do_no_harm(folder):
    (folder / "traits.csv").write_text("taxon,mass\na,1\n")
    program = folder / "model.stan"
    program.write_text("// Mine.\n" + re.sub(r"(?m)^ +", "", program.read_text()))
    assert pfa.from_cmdstan(folder).draws["posterior"].sizes["chain"] == 2


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("output_2.csv", lambda text: text[: len(text) // 2], r"output_2\.csv is cut short"),
        ("output_2.csv", lambda text: "", r"output_2\.csv is cut short"),
        ("output_1.csv", lambda text: text.replace("coordinates.", "x."), "does not hold draws"),
        ("model.stan", lambda text: text.replace("gamma(", "normal("), "was changed after"),
        ("data.json", lambda text: text.replace("0.001", "0.1"), "was changed after"),
        ("data.json", lambda text: text[:-20], "was changed after"),
        ("export.json", lambda text: '{"format": "other"}', "is damaged"),
        ("export.json", lambda text: text[:-20], "is damaged"),
        ("export.json", lambda text: text.replace("A note", "Another"), "is damaged"),
        (
            "export.json",
            lambda text: json.dumps(json.loads(text) | {"format_version": FORMAT_VERSION + 1}),
            "newer pystanpfa",
        ),
    ],
)
def test_damaged_and_edited_files_are_refused(folder, name, damage, message):
    (folder / name).write_text(damage((folder / name).read_text()))
    with pytest.raises(pfa.InputError, match=message):
        pfa.from_cmdstan(folder)


def test_draws_of_an_earlier_export_with_the_same_columns_are_refused(folder):
    changed = DATA.measured.copy()
    changed[0, 0] += 0.5
    (folder / "mine.txt").write_text("kept")
    options = OPTIONS | {"chains": 1, "overwrite": True}
    pfa.export_stan(replace(DATA, measured=changed), 2, folder, **options)
    assert (folder / "mine.txt").exists()
    assert not (folder / "init_2.json").exists()
    with pytest.raises(pfa.InputError, match=r"output_1\.csv does not hold draws"):
        pfa.from_cmdstan(folder)


def test_a_folder_without_draws_or_an_export_is_refused(exported, tmp_path):
    with pytest.raises(pfa.InputError, match="no CSV file from CmdStan"):
        pfa.from_cmdstan(exported)
    with pytest.raises(pfa.InputError, match=r"export\.json cannot be read"):
        pfa.from_cmdstan(tmp_path)


def test_no_file_of_the_users_is_replaced(tmp_path):
    mine = tmp_path / "README.md"
    mine.write_text("mine")
    for target, overwrite, message in [
        (tmp_path, False, "already holds"),
        (tmp_path, True, r'would replace "README\.md"'),
        (mine, True, "is a file"),
        (mine / "below", True, "is a file"),
    ]:
        with pytest.raises(pfa.InputError, match=message):
            pfa.export_stan(DATA, 2, target, overwrite=overwrite, **OPTIONS)
    assert list(tmp_path.iterdir()) == [mine]
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(
    ("keywords", "message"), [({"sampler": "gibbs"}, "always .* NUTS"), ({"chain": 2}, '"chains"')]
)
def test_keywords_that_do_not_apply_are_refused(tmp_path, keywords, message):
    with pytest.raises(pfa.InputError, match=message):
        pfa.export_stan(DATA, 2, tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore:The traits put their weight")
@pytest.mark.parametrize("trees", ["pooled", "joint"])
def test_a_users_program_on_a_sample_of_trees(cmdstan, tmp_path, trees):
    pfa.export_stan(
        replace(PLAIN, trees=TREES, source_trees=TREES),
        1,
        tmp_path / "out",
        trees=trees,
        program=clade_rate(tmp_path / "clade.stan"),
        extra_data={"in_clade": {taxon: taxon == "t0" for taxon in PLAIN.taxa}},
        **OPTIONS | {"chains": 1, "draws": 20},
    )
    (tmp_path / "clade.stan").unlink()
    draws = pfa.from_cmdstan(run_script(tmp_path / "out", cmdstan)).draws
    tree_of, rate = (draws["posterior"][name].values[0] for name in ("tree", "clade_rate"))
    assert trees == "joint" or np.bincount(tree_of).tolist() == [10, 10]
    expected = [TREES[tree].lengths[0] / TREES[tree].height for tree in tree_of] * rate
    np.testing.assert_allclose(draws["latent"]["branch_variance"][0, :, 0, 0], expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_program_that_only_cmdstan_runs_is_exported_and_read_without_it(
    cmdstan, tmp_path, monkeypatch
):
    own = {"program": beyond_embedded(tmp_path / "mine.stan"), "extra_data": CENTER}
    options = OPTIONS | own | {"rotation_invariant": True, "draws": 30, "warmup": 60}
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    monkeypatch.setenv("CMDSTAN", "")
    folder = run_script(pfa.export_stan(DATA, 2, tmp_path / "out", **options), cmdstan)
    fit = pfa.from_cmdstan(folder)
    assert sum("could not be checked" in text for text in fit.warnings) == 1
    expected = fit.draws["posterior"]["rate"] * DATA.tree.lengths[0] / DATA.tree.height
    np.testing.assert_allclose(fit.draws["latent"]["branch_variance"][..., 0, 0], expected)

    changed = DATA.measured.copy()
    changed[0, 0] += 0.5
    pfa.export_stan(replace(DATA, measured=changed), 2, folder, overwrite=True, **options)
    with pytest.raises(pfa.InputError, match="draws of other data"):
        pfa.from_cmdstan(folder)
    monkeypatch.setenv("CMDSTAN", str(cmdstan))
    with pytest.raises(pfa.InputError, match=r"output_1\.csv does not hold draws"):
        pfa.from_cmdstan(folder)
    checked = pfa.export_stan(DATA, 2, folder, overwrite=True, **options)
    assert not any("could not be checked" in text for text in pfa.from_cmdstan(checked).warnings)
