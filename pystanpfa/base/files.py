"""Writing files so that neither a killed run nor a second one leaves half of a file."""

import os
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`. If the block succeeds, that file replaces `path`."""
    final = Path(path)
    partial = final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, *, wait: bool = False) -> Iterator[None]:
    """Hold a lock file, or raise `filelock.Timeout`. Without locks, warn and go on."""
    from filelock import FileLock

    if _has_locks(path.parent):
        with FileLock(path, timeout=-1 if wait else 0):
            yield
        return
    # A marker file in its place would outlive a killed job, and stop that job from resuming.
    warnings.warn(
        f"the file system of {path.parent} cannot lock files. Take care that no other run writes "
        "there at the same time.",
        stacklevel=3,
    )
    yield


def _has_locks(folder: Path) -> bool:
    """Lustre, NFS and others may refuse `flock`, each with an error of its own."""
    try:
        import fcntl
    except ImportError:  # Windows locks files in another way.
        return True
    with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def is_held_open(path: Path) -> bool:
    """Whether Windows refuses to replace a file, as it does while Excel has it open."""
    try:
        path.replace(path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False
