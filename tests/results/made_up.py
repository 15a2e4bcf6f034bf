"""Fits with draws that the test chooses, so that exact answers are known."""

from dataclasses import replace

import numpy as np

from pystanpfa.fits import Fit
from pystanpfa.inference.draws import RawDraws
from pystanpfa.model import EarlyBurst, Model, OrnsteinUhlenbeck, Pagel
from pystanpfa.storage.record import Record

PROCESSES = {
    "bm": ("bm", "bm", None),
    "ou": (OrnsteinUhlenbeck(), "ou", 0.4),
    "ou-per-factor": (OrnsteinUhlenbeck(per_factor=True), "ou", np.array([0.05, 3.0])),
    "eb": (EarlyBurst(), "eb", 2.0),
    "lambda": (Pagel(), "lambda", 0.6),
}


def made_up_record(data, loadings, precision, *, process="bm", shape=(2, 3), jitter=0.0, **values):
    """Draws scattered by `jitter` around these parameters. `values` are (chain, draw, ...)."""
    rng = np.random.default_rng(0)
    kind, _, value = PROCESSES[process]
    model = Model(len(loadings), process=kind)

    def around(center):
        return center * np.exp(jitter * rng.normal(size=(*shape, *np.shape(center))))

    drawn = {"loadings": around(loadings), "precision": around(precision)}
    drawn["precision"][:, :, data.discrete] = precision[data.discrete]
    if value is not None:
        drawn[model.process.parameter] = around(value)
    drawn |= values
    drawn["scale"] = np.linalg.norm(drawn["loadings"], axis=3)
    no_liabilities = np.empty((*shape, 0))
    return Record(
        data=data,
        model=model,
        settings={"seed": 1, "sampler": "gibbs"},
        draws=RawDraws(drawn, {}, np.arange(shape[1]), no_liabilities),
        rhat={},
        ess={},
        converged=True,
    )


def made_up_fit(*arguments, raw=None, **keywords):
    """The same as a Fit. `raw` replaces parts of its raw draws."""
    record = made_up_record(*arguments, **keywords)
    return Fit(replace(record, draws=replace(record.draws, **raw or {})))


def dense_process(name):
    """The oracle's keywords for one of `PROCESSES`."""
    return {"process": PROCESSES[name][1], "value": PROCESSES[name][2]}


def each_draw(fit, *names):
    """The named parameters of one draw after another."""
    posterior = fit.draws["posterior"]
    arrays = [posterior[name].to_numpy() for name in names]
    return list(zip(*(x.reshape(-1, *x.shape[2:]) for x in arrays), strict=True))


def mixed(means, variances):
    """The mean and sd of an equal mixture along the first axis."""
    return np.mean(means, axis=0), np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
