import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pystanpfa.base.progress import Progress
from pystanpfa.errors import InputError
from pystanpfa.inference import execution
from pystanpfa.inference.execution import Store, TaskProgress, run_tasks, single_threaded_blas

TASKS = {f"task/{n}": (n,) for n in range(6)}


def square(n):
    return {"square": n**2, "thread": threading.get_ident()}


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("jobs", [1, 3])
def test_results_come_back_in_the_order_given(jobs):
    results = run_tasks(square, TASKS, jobs=jobs)
    assert list(results) == list(TASKS)
    assert [result["square"] for result in results.values()] == [0, 1, 4, 9, 16, 25]
    assert (results["task/0"]["thread"] == threading.get_ident()) == (jobs == 1)


def test_an_executor_is_used_and_left_open():
    with ThreadPoolExecutor(1) as pool:
        results = run_tasks(square, TASKS, executor=pool)
        assert results["task/3"]["thread"] == pool.submit(threading.get_ident).result()


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_failure_keeps_what_was_finished(tmp_path, jobs, capsys):
    def fail_last(n):
        if n == 5:
            while len(list(tmp_path.glob("*.npz"))) < 5:
                time.sleep(0.01)
            raise OSError("no space")
        return square(n)

    with pytest.raises(OSError, match="no space"):
        run_tasks(fail_last, TASKS, jobs=jobs, store=Store(tmp_path))
    results = run_tasks(
        lambda n: {"square": -1}, TASKS, store=Store(tmp_path), progress=Progress(True)
    )
    assert [result["square"] for result in results.values()] == [0, 1, 4, 9, 16, -1]
    assert "5 of 6 kept" in capsys.readouterr().err


def test_a_damaged_result_counts_as_absent(tmp_path):
    store = Store(tmp_path)
    store.put("a", {"x": np.arange(100)})
    whole = (tmp_path / "a.npz").read_bytes()
    for damaged in (b"", b"text", whole[:200], whole[:300] + b"?" + whole[301:]):
        (tmp_path / "a.npz").write_bytes(damaged)
        assert store.get("a") is None


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.array([{}]), _format_version=1)
    assert Store(tmp_path).get("a") is None


def test_a_newer_result_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", _format_version=execution.FORMAT_VERSION + 1)
    with pytest.raises(InputError, match="newer"):
        Store(tmp_path).get("a")


def test_a_worker_with_another_version_is_refused(monkeypatch):
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, *call):
            monkeypatch.setattr(execution, "__version__", "0.0.1")
            return super().submit(*call)

    with Elsewhere(1) as pool, pytest.raises(InputError, match=r"worker has pystanpfa 0\.0\.1"):
        run_tasks(square, TASKS, executor=pool)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_running_tasks_and_starts_no_more():
    started = []
    ended = threading.Semaphore(0)
    both = threading.Barrier(2)

    def endless(n):
        progress = TaskProgress()
        started.append(n)
        if both.wait() == 0:
            time.sleep(0.05)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        try:
            while True:
                progress.advance()
                time.sleep(0.01)
        finally:
            ended.release()

    # A shell starts background jobs with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_tasks(endless, TASKS, jobs=2)
    finally:
        signal.signal(signal.SIGINT, before)
    assert ended.acquire(timeout=30) and ended.acquire(timeout=30)
    assert sorted(started) == [0, 1]


def test_threads_may_leave_the_blas_limit_in_any_order():
    first = single_threaded_blas()
    second = single_threaded_blas()
    with single_threaded_blas():
        pass
    with ThreadPoolExecutor(1) as other:
        original = other.submit(threadpool_limits, 2, "blas").result()
    with ThreadPoolExecutor(1) as other:
        before = blas_threads()
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        during = blas_threads()
        other.submit(second.__exit__, None, None, None).result()
        after = blas_threads()
        other.submit(original.restore_original_limits).result()
    assert (during, after) == ({1}, before)


def test_blas_has_one_thread_until_the_last_user_leaves():
    first = single_threaded_blas()
    second = single_threaded_blas()
    with single_threaded_blas():
        pass
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        if before != {2}:
            pytest.skip("the threads of this BLAS cannot be set")
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before
        results = run_tasks(lambda n: {"threads": max(blas_threads())}, TASKS, jobs=2)
        assert {int(result["threads"]) for result in results.values()} == {1}
