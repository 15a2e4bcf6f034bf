"""The one warning that failed checks make, its command, and the table behind it."""

import shlex
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from benchmarks.inputs import jittered, write_inputs
from pystanpfa.analysis import checked
from pystanpfa.fits import Fit
from pystanpfa.inference.stan.user_program import other_likelihood
from pystanpfa.model import Model
from pystanpfa.options.spelling import in_python
from pystanpfa.report.command import mixed_command
from pystanpfa.results.checks import CHECK_KINDS

RELEASED = Path(__file__).parents[1] / "released" / "0.1.0" / "fits"
MASK = np.triu(np.ones((2, 10), dtype=int))


def of_checks(fit):
    return [finding for finding in fit._record.findings if finding.kind in CHECK_KINDS]


def said(fit):
    (finding,) = of_checks(fit)
    return finding.text


@pytest.fixture(scope="module")
def misfit(independent, fitted):
    return fitted(independent)


@pytest.fixture
def asked(monkeypatch):
    """Runs a call that would fit a model, and returns that model."""

    def run(call):
        models = []

        def stop(data, model, *others, **keywords):
            models.append(model)
            raise KeyboardInterrupt

        monkeypatch.setattr("pystanpfa.analysis.fit_model", stop)
        with suppress(KeyboardInterrupt):
            call()
        return models[0]

    return run


def test_one_warning_says_what_is_affected_and_what_to_run(independent):
    with pytest.warns(UserWarning) as caught:
        fit = pfa.fit(independent, 2, seed=1, jobs=1, progress=False)
    (issued,) = (each for each in caught if "does not fit" in str(each.message))
    assert issued.category is UserWarning and str(issued.message) == in_python(said(fit))
    assert 'model (model="mixed")' in str(issued.message)
    assert fit.converged and "the correlations" in said(fit) and "--model mixed" in said(fit)
    assert said(fit).endswith('\npfa.fit(fit.data, n_factors=2, model="mixed", seed=1)')


def test_the_table_is_the_same_after_saving(misfit, tmp_path):
    table = misfit.checks()
    assert list(table.columns[:4]) == ["check", "trait", "value", "passed"]
    assert table["passed"].eq((table["value"] <= table["limit"]) | (table["p_value"] >= 0.01)).all()
    misfit.save(tmp_path / "fit.nc")
    read = pfa.read_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(read.checks(), table, check_exact=True)
    assert read.warnings == misfit.warnings == checked(read).warnings


def test_a_fit_that_has_not_converged_gets_no_verdict(independent, fitted):
    fit = fitted(independent, draws=20)
    assert not fit.converged and fit.checks()["passed"].isna().all()
    assert fit.warnings[0].startswith("The fit has not converged")
    assert said(fit).startswith("The paper's model may not fit")


def test_a_program_with_its_own_likelihood_is_not_judged(misfit):
    finding = replace(other_likelihood(Path("a.stan"), misfit.model), text="In other words.")
    fit = checked(
        Fit(replace(misfit._record, program="model {}", findings=(finding,), switching=()))
    )
    assert fit.checks().empty and fit.warnings == [finding.text]
    assert list(fit.checks().columns) == list(misfit.checks().columns)


@pytest.mark.parametrize("trees", ["pooled", "joint"])
def test_samples_of_trees_are_checked(trees, independent, fitted):
    sample = tuple(jittered(independent.tree, 3))
    data = replace(independent, trees=sample, source_trees=sample)
    assert "similar residuals" in said(fitted(data, trees=trees, draws=60))


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.nc")), ids=lambda path: path.stem)
def test_files_of_the_release_are_checked_and_keep_their_warnings(path):
    fit = pfa.read_fit(path)
    assert len(fit.checks()) >= fit.data.n_traits and np.isfinite(fit.checks()["value"]).all()
    assert not of_checks(fit)


def test_the_python_drops_what_the_mixed_model_refuses(misfit, asked):
    model = replace(
        misfit.model,
        prior=pfa.Independent(mask=MASK, sd=2),
        process=pfa.OrnsteinUhlenbeck(per_factor=True, log_sd=1),
        precision_prior=pfa.Gamma(2, 2),
        root_precision=1,
        rotation_invariant=False,
    )
    settings = misfit.settings | {"program": "own.stan", "sampler_asked": "nuts"}
    fit = Fit(replace(misfit._record, model=model, settings=settings))
    line = mixed_command(fit)
    assert "own.stan" not in line and "nuts" not in line
    assert asked(lambda: eval(line, {"pfa": pfa, "fit": fit})) == Model(
        2, pfa.Independent(mask=MASK), pfa.OrnsteinUhlenbeck(log_sd=1), mixed=pfa.Mixed()
    )


def test_the_command_line_warns_and_exits_with_0(
    independent, command, asked, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    traits = tuple(replace(x, name=f"<b>{{{j}}}") for j, x in enumerate(independent.traits))
    data = replace(independent, traits=traits)
    pd.DataFrame(MASK, columns=data.trait_names).to_csv("mask.csv", index=False)
    flags = ["--factors", 2, "--mask", "mask.csv", "--root-precision", 0.01, "--seed", 1]
    flags += ["--jobs", 1, "--figure-format", "png", "--out", "o"]
    done = command("fit", *write_inputs(data, tmp_path), *flags)
    assert done.status == 0 and done.err.count("warning: The paper's model does not fit") == 1

    fit = pfa.read_fit("o")
    line = of_checks(fit)[0].command
    assert f"\n{line}\n" in done.err and "--model mixed" in line
    mixed = asked(lambda: command(*shlex.split(line)[1:]))
    assert mixed.mixed and mixed.prior.is_learned and np.array_equal(mixed.prior.mask, MASK)

    assert list(pd.read_csv("o/checks.csv")["passed"]) == list(fit.checks()["passed"])
    page = Path("o/report.html").read_text(encoding="utf-8")
    top = page[page.index('id="verdict"') : page.index("</section>")]
    assert "does not fit these data" in top and 'id="mixed-command"' in top
    assert "&lt;b&gt;{" in top and "<b>{" not in page
