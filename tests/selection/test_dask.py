"""A real cluster of worker processes, on loopback."""

import os
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import pystanpfa as pfa
from pystanpfa.inference.execution import dask_executor
from pystanpfa.io.writers import write_trees

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.errors.ConvergenceWarning")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("workers")),
    ) as cluster:
        yield cluster


def test_a_run_on_a_scheduler_equals_the_local_one(cluster, small, command, tmp_path, monkeypatch):
    # The workers stay in the old folder, so they could not open these relative paths.
    monkeypatch.chdir(tmp_path)
    small.table.to_csv("traits.csv")
    other = replace(small.tree, lengths=small.tree.lengths + 0.01)
    write_trees("trees.nwk", [small.tree, other])
    words = ["run", "traits.csv", "trees.nwk", "--factors", "1,2", "--folds", "2", "--seed", "1"]
    words += ["--draws", "20", "--fold-draws", "20", "--no-report"]
    assert command(*words, "--out", "here").status == 3
    assert command(*words, "--out", "there", "--scheduler", cluster.scheduler_address).status == 3
    assert cluster.scheduler.n_tasks >= 2 * 2 * 2 + 2
    for name in ("selection.csv", "loadings.csv"):
        assert Path("there", name).read_bytes() == Path("here", name).read_bytes()


def test_a_worker_killed_midway_changes_nothing(cluster, small, tmp_path):
    options = {"n_factors": [1, 2, 3], "seed": 1, "progress": False}
    finished, interrupted = threading.Event(), []
    with distributed.Client(cluster, set_as_default=False) as client:
        address, pid = next(iter(client.run(os.getpid).items()))

        def kill_while_busy():
            while not finished.is_set() and not interrupted:
                if any(tmp_path.glob("*.npz")):
                    interrupted.extend(list(cluster.scheduler.workers[address].processing))
                time.sleep(0.001)
            os.kill(pid, 9)

        killer = threading.Thread(target=kill_while_busy)
        killer.start()
        try:
            there = pfa.select(small, **options, executor=client.get_executor(), folder=tmp_path)
        finally:
            finished.set()
            killer.join()
    assert interrupted
    here = pfa.select(small, **options)
    assert_frame_equal(there.diagnostics, here.diagnostics, check_exact=True)


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pfa.InputError, match=r"pystanpfa\[dask\]"), dask_executor("unused"):
        pass
