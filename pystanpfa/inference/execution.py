"""Runs many independent fits on threads or a cluster, and saves each as it finishes."""

import os
import queue
import threading
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from .. import __version__
from ..base.codec import refuse_newer
from ..base.files import atomic_path
from ..base.progress import Progress
from ..errors import InputError

Result: TypeAlias = dict[str, NDArray[Any]]

FORMAT_VERSION = 1
_VERSION_KEY = "_format_version"
_SECONDS_TO_WIND_DOWN = 1.0


class Store:
    """A folder of finished results, one file of plain arrays each."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    def get(self, key: str) -> Result | None:
        """The result kept under `key`. None if it is absent or damaged, so that it is redone."""
        try:
            with self._path(key).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                result = dict(arrays)
            version = int(result.pop(_VERSION_KEY))
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        refuse_newer(self._path(key), version, FORMAT_VERSION)
        return result

    def put(self, key: str, result: Result) -> None:
        """Keep a result, whole or not at all."""
        self.folder.mkdir(parents=True, exist_ok=True)
        arrays: dict[str, Any] = {**result, _VERSION_KEY: FORMAT_VERSION}
        with atomic_path(self._path(key)) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)

    def _path(self, key: str) -> Path:
        return self.folder / f"{quote(str(key), safe='')}.npz"


def run_tasks(
    function: Callable[..., Result],
    tasks: Mapping[str, tuple[Any, ...]],
    *,
    executor: Executor | None = None,
    jobs: int = 1,
    store: Store | None = None,
    progress: Progress | None = None,
    label: str = "Fits",
) -> dict[str, Result]:
    """`function(*arguments)` for each task that the store lacks, started in the order given.

    Tasks go to `executor` if there is one, else to `jobs` threads. Only this process touches the
    store, so workers need no shared files.
    """
    progress = progress or Progress()
    results = {key: kept for key in tasks if store and (kept := store.get(key)) is not None}
    waiting = {key: (function, tasks[key], __version__) for key in tasks if key not in results}
    if results:
        label = f"{label} ({len(results):,} of {len(tasks):,} kept from an earlier run)"
    progress.stage(label, len(waiting))

    def finish(key: str, result: Result) -> None:
        if store:
            store.put(key, result)
        results[key] = result
        progress.advance()

    if executor is None and min(jobs, len(waiting)) <= 1:
        for key, call in waiting.items():
            finish(key, _run_task(*call))
    else:
        with single_threaded_blas(), ExitStack() as stack:
            pool = executor or stack.enter_context(_Threads(min(jobs, len(waiting))))
            running: dict[Future[Result], str] = {}
            stack.callback(_cancel, running)
            for key, call in waiting.items():
                running[pool.submit(_run_task, *call)] = key
            while running:
                # Without a timeout, Windows would not notice Ctrl-C.
                done, _ = wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
                for future in sorted(done, key=lambda future: future.exception() is not None):
                    finish(running.pop(future), future.result())
    return {key: results[key] for key in tasks}


def _cancel(futures: Iterable[Future[Result]]) -> None:
    for future in futures:
        future.cancel()


def _run_task(function: Callable[..., Result], arguments: tuple[Any, ...], version: str) -> Result:
    if version != __version__:
        raise InputError(
            f"a worker has pystanpfa {__version__}, but the run was started with {version}. "
            "Install the same version on every machine."
        )
    with single_threaded_blas():
        return {name: np.asarray(value) for name, value in function(*arguments).items()}


class _Abandoned(BaseException):
    """Unwinds a task whose result nobody waits for any more."""


class _Worker(threading.Thread):
    abandoned: threading.Event


class TaskProgress(Progress):
    """The silent progress for use inside a task. It ends the task if its run has been stopped."""

    def __init__(self) -> None:
        super().__init__(enabled=False)
        thread = threading.current_thread()
        self._abandoned = thread.abandoned if isinstance(thread, _Worker) else threading.Event()

    def advance(self, steps: int = 1) -> None:
        if self._abandoned.is_set():
            raise _Abandoned


class _Threads(Executor):
    """Daemon threads: unlike a ThreadPoolExecutor's, they cannot hold up the exit after Ctrl-C."""

    def __init__(self, n_threads: int) -> None:
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._abandoned = threading.Event()
        self._workers = [_Worker(target=self._work, daemon=True) for _ in range(n_threads)]
        for worker in self._workers:
            worker.abandoned = self._abandoned
            worker.start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._queue.put((future, lambda: function(*args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._abandoned.set()
        for _ in self._workers:
            self._queue.put(None)
        deadline = time.monotonic() + _SECONDS_TO_WIND_DOWN
        for worker in self._workers:
            worker.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        for future, call in iter(self._queue.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:
                    future.set_exception(error)


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that cores are not oversubscribed and sums keep their order.

    Threads may enter and leave in any order: the last to leave restores what the first found.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
        _give_up_blas()
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()
                _give_up_blas()


def _give_up_blas() -> None:
    # Once a thread has set OpenBLAS's limit, threadpoolctl ignores all others until it has left
    # a `with` block.
    with _blas().limit():
        pass


@cache
def _blas() -> Any:
    # SciPy brings a BLAS of its own, which must be loaded before it can be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """An executor on the Dask cluster whose scheduler listens at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs Dask, which is not installed. Run: pip install 'pystanpfa[dask]'"
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f'no Dask scheduler answers at "{address}" ({error}). Give the address that '
            "`dask scheduler` prints, or leave the scheduler out to run on this machine."
        ) from None
    with client:
        yield client.get_executor(pure=False)
