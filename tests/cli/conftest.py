import pytest

import pystanpfa as pfa
from pystanpfa.cli.simulated import write_simulation


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """The current folder, with traits.csv (20 taxa, 4 traits) and tree.nwk."""
    write_simulation(pfa.simulate(20, 4, 1, missing=0.1, seed=1), tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_sampling(monkeypatch):
    """Stops `fit` where sampling would begin, and keeps what it was about to fit."""
    calls = []

    def fit_model(data, model, settings, *others, **keywords):
        calls.append((data, model, settings))
        raise KeyboardInterrupt

    monkeypatch.setattr("pystanpfa.analysis.fit_model", fit_model)
    return calls
