"""The recipe for a process in CONTRIBUTING.md: one class is fitted, stored and reported."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.model.terms.process.processes import PROCESSES, Process, StanParts, Wording
from pystanpfa.report.methods import methods_text
from pystanpfa.report.page import render_page


@dataclass(frozen=True, kw_only=True)
class Delta(Process):
    """Pagel's delta raises the depth of every node to a power."""

    name = "delta"
    parameter = "delta"
    wording = Wording("Pagel's delta", "delta", "Delta", "Delta", {"": 0}, brownian=(0.9, 1.1))
    log_sd: float = 1.0

    def variance(self, length, depth, n_tips, value):
        return np.maximum(depth, 1e-9) ** value - np.maximum(depth - length, 1e-9) ** value

    def prior(self):
        return stats.lognorm(self.log_sd)

    def log_prior(self, position):
        return -0.5 * (position / self.log_sd) ** 2

    def stan_parts(self, ultrametric, width):
        end, start = (
            f"exp(delta * log(fmax({depth}, 1e-9)))"
            for depth in ("branch_start + branch_length", "branch_start")
        )
        return StanParts(
            "real<lower=0> delta;",
            f"matrix[n_nodes, {width}] branches = pfa_brownian({end} - {start}, {width});",
            "delta ~ lognormal(0, process_prior[1]);",
        )

    def stan_prior(self):
        return [self.log_sd, 0.0]

    def describe(self, cite):
        return "by Brownian motion, with the depth of every node raised to the power delta"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_process_in_one_class_is_fitted_stored_and_reported(monkeypatch, tmp_path):
    monkeypatch.setitem(PROCESSES, Delta.name, Delta)
    data = pfa.simulate(30, 4, 1, seed=1).data
    gibbs, nuts = (
        pfa.fit(data, 1, process=Delta(log_sd=0.5), sampler=name, draws=500, seed=1, progress=False)
        for name in ("gibbs", "nuts")
    )
    one, other = (np.log(fit.draws["posterior"]["delta"].values) for fit in (gibbs, nuts))
    assert abs(one.mean() - other.mean()) < 4 * math.hypot(mcse_of_mean(one), mcse_of_mean(other))

    gibbs.save(tmp_path / "posterior.nc")
    fit = pfa.read_fit(tmp_path / "posterior.nc")
    assert fit.model.process == Delta(log_sd=0.5)
    assert fit.process_summary()["prior_upper"].item() == pytest.approx(math.exp(0.5 * 1.959964))
    assert "cannot tell Pagel's delta from Brownian motion" in fit.process_statement
    assert "raised to the power delta." in methods_text(fit)
    assert fit.plot_process().axes[0].get_xlabel() == "Delta"
    assert "raised to the power delta" in render_page(fit, {}, [])


@pytest.mark.parametrize(
    "process",
    [
        pfa.OrnsteinUhlenbeck(median_half_life=0.3, log_sd=0.7),
        pfa.EarlyBurst(mean_decay=2),
        pfa.Pagel(a=2, b=5),
    ],
)
def test_the_samplers_prior_is_the_reported_one(process):
    def by_scipy(position, step=1e-5):
        slope = (process.constrained(position + step) - process.constrained(position - step)) / step
        return process.prior().logpdf(process.constrained(position)) + math.log(slope)

    gaps = [process.log_prior(position) - by_scipy(position) for position in (-2, -0.3, 0.5, 2)]
    assert np.ptp(gaps) < 1e-6
    mode = process.prior_mode()
    assert by_scipy(mode) > max(by_scipy(mode - 0.01), by_scipy(mode + 0.01))
    assert process.unconstrained(process.constrained(0.4)) == pytest.approx(0.4)
