"""posterior.nc: writing it whole or not at all, and reading it without running anything."""

import io
import os
import re
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from ..base.codec import refuse_newer
from ..base.files import atomic_path
from ..errors import InputError
from .datatree import FORMAT, FORMAT_VERSION
from .datatree_reader import from_datatree
from .record import Record

FILE_NAME = "posterior.nc"

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The seal is a checksum at the end of the file, where HDF5 ignores it. It shows damage before HDF5
# parses the file, which could otherwise give wrong numbers with no error, or hang.
_SEAL = b"\npystanpfa crc32 %08x\n"
_SEAL_PATTERN = re.compile(rb"\npystanpfa crc32 (.{8})\n", re.DOTALL)
_SEAL_SIZE = len(_SEAL % 0)
_CHUNK_BYTES = 1 << 22
_CURE = "Copy it again from where it was made, or repeat the fit."
_GIVE_A_FIT = f"Give the {FILE_NAME} that `pystanpfa fit` or `Fit.save` wrote."


def write_datatree(stored: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write the file, in place of any that has its name."""
    final = Path(path)
    if final.is_dir():
        raise InputError(f'{final} is a folder. Name a file, such as "{final / FILE_NAME}".')
    if not final.parent.is_dir():
        raise InputError(f"{final} cannot be written: there is no folder {final.parent}. Make it.")
    with atomic_path(final) as partial:
        # On a thread, where Ctrl-C cannot make a write fail.
        with partial.open("wb+", buffering=0) as raw, ThreadPoolExecutor(1) as thread:
            unfailing = _Unfailing(raw)
            thread.submit(stored.to_netcdf, unfailing, engine="h5netcdf").result()
        if unfailing.error:
            raise unfailing.error
        with partial.open("rb+") as file:
            file.write(_SEAL % _checksum(file, file.seek(0, os.SEEK_END)))


class _Unfailing(io.RawIOBase):
    """A file for HDF5, which can crash the interpreter once a write has failed, as on a full disk.

    The first error is kept for the caller. What is written from then on is only remembered, since
    HDF5 may read it back.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self._position = 0
        self._size = 0
        self._unwritten: list[tuple[int, bytes]] = []
        self.error: OSError | None = None

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        with self._keeping_error():
            self._file.truncate(self._size)
        return self._size

    def write(self, content: Any) -> int:
        left = memoryview(content).cast("B")
        start = self._position
        with self._keeping_error():
            self._file.seek(start)
            while left and not self.error:
                left = left[self._file.write(left) :]
        self._position += memoryview(content).nbytes
        if left:
            self._unwritten.append((self._position - len(left), bytes(left)))
        self._size = max(self._size, self._position)
        return self._position - start

    def readinto(self, buffer: Any) -> int:
        start = self._position
        into = memoryview(buffer).cast("B")[: max(self._size - start, 0)]
        self._position += len(into)
        into[:] = bytes(len(into))
        with self._keeping_error():
            self._file.seek(start)
            self._file.readinto(into)
        for at, content in self._unwritten:
            first = max(at, start)
            last = min(at + len(content), self._position)
            if first < last:
                into[first - start : last - start] = content[first - at : last - at]
        return len(into)

    @contextmanager
    def _keeping_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


def read_record(path: str | os.PathLike[str]) -> Record:
    """The fit in this file, or in this folder's posterior.nc."""
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    _check_bytes(file)
    try:
        # Given a path, HDF5 would lock the file, which some clusters' file systems refuse.
        with (
            file.open("rb") as stream,
            xr.open_datatree(
                stream,
                engine="h5netcdf",
                decode_times=False,
                decode_timedelta=False,
                phony_dims="sort",
            ) as stored,
        ):
            version = stored.attrs.get("format_version", "")
            is_fit = str(stored.attrs.get("format")) == FORMAT and isinstance(version, np.integer)
            if is_fit and version <= FORMAT_VERSION:
                return from_datatree(stored)
    except MemoryError:
        raise
    except Exception as error:  # HDF5 and its wrappers raise errors of many kinds.
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{file} is damaged or was cut short ({cause}). {_CURE}") from None
    if is_fit:
        refuse_newer(file, version, FORMAT_VERSION)
    raise InputError(f"{file} is a netCDF or HDF5 file, but not a pystanpfa fit. {_GIVE_A_FIT}")


def _check_bytes(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(len(_HDF5_SIGNATURE))
            size = file.seek(max(file.seek(0, os.SEEK_END) - _SEAL_SIZE, 0))
            seal = file.read()
            # Another program that rewrites the file drops the seal, which is no fault.
            broken = _SEAL_PATTERN.fullmatch(seal) and seal != _SEAL % _checksum(file, size)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Give the path of a saved fit, or of the "
            "folder that `pystanpfa fit` wrote."
        ) from None
    if broken:
        raise InputError(f"{path} is damaged: its checksum does not match. {_CURE}")
    if _HDF5_SIGNATURE.startswith(start) and start != _HDF5_SIGNATURE:
        raise InputError(f"{path} is damaged: it is empty or was cut short. {_CURE}")
    if start != _HDF5_SIGNATURE:
        raise InputError(f"{path} is not a pystanpfa fit: it is not a netCDF-4 file. {_GIVE_A_FIT}")


def _checksum(file: BinaryIO, size: int) -> int:
    file.seek(0)
    checksum = 0
    for start in range(0, size, _CHUNK_BYTES):
        checksum = zlib.crc32(file.read(min(_CHUNK_BYTES, size - start)), checksum)
    return checksum
