"""posterior.nc: writing it whole or not at all, and reading it without running anything."""

import os
import re
import zlib
from pathlib import Path
from typing import BinaryIO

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
    # Built in memory: HDF5 can crash the interpreter once a write has failed, as on a full disk.
    content = stored.to_netcdf(engine="h5netcdf")
    with atomic_path(final) as partial, partial.open("wb") as file:
        file.write(content)
        file.write(_SEAL % zlib.crc32(content))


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
