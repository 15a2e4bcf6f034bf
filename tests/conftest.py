import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from engines.fixtures import cmdstan, cmdstan_variables  # noqa: F401
from hypothesis import HealthCheck, settings

from pystanpfa.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds the public data (data/) and BEAST's values (reference/)."""
    beside_checkout = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("PYSTANPFA_TEST_SHARED", beside_checkout))
    if not (folder / "data").is_dir():
        reason = f"the public data are not in {folder}; set PYSTANPFA_TEST_SHARED"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture
def public_data(shared, monkeypatch, tmp_path_factory):
    """Makes `datasets` read the public data from disk, and keep what it derives out of ~."""
    monkeypatch.setenv("PYSTANPFA_DATA", str(shared / "data"))
    cache = tmp_path_factory.getbasetemp() / "datasets"
    monkeypatch.setattr("pystanpfa.datasets._cache", lambda name: cache / name)
    return shared / "data"


@pytest.fixture
def command(capsys):
    """Runs `pystanpfa` in this process: command("check", traits, tree).status, .out, .err."""

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        return SimpleNamespace(status=status, out=printed.out, err=printed.err)

    return run
