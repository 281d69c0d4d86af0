"""Named arrays in one .npz file, written atomically and read with suspicion."""

import contextlib
import errno
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

_MAX_COMPRESSION = 1032  # Of the deflate format.
_METHODS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED


def write_arrays(path: str | os.PathLike[str], arrays: dict[str, Any]) -> None:
    """Replace `path` in one step. An older file's permissions are kept."""
    destination = Path(path).resolve()
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {destination.parent}")
    prefix = f".{zlib.crc32(os.fsencode(destination.name)):08x}."
    older = destination.stat() if destination.is_file() else None
    # Replacing needs only the right to write to the folder, so it would pass this by.
    if older is not None and not (older.st_mode & 0o222 and os.access(destination, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only", os.fspath(path))
    temporary = destination.with_name(f"{prefix}{uuid.uuid4().hex}.tmp")
    # What will be private must not be readable meanwhile.
    mode = 0o666 if older is None else 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if older is not None:
            _take_permissions(temporary, older)
        temporary.replace(destination)
    except FileNotFoundError:
        # Another save to this path has ended meanwhile, and counts as the later one.
        if not destination.is_file():
            raise
    else:
        # A save that was killed has left its temporary file.
        for litter in destination.parent.glob(f"{prefix}*.tmp"):
            with contextlib.suppress(OSError):
                litter.unlink()
    finally:
        temporary.unlink(missing_ok=True)


def _take_permissions(path: Path, older: os.stat_result) -> None:
    mode = older.st_mode & 0o777
    if path.stat().st_gid != older.st_gid:
        try:
            os.chown(path, -1, older.st_gid)
        except PermissionError:
            mode &= ~0o070  # Those rights were meant for another group.
    path.chmod(mode)


def read_arrays(file: IO[bytes], marker: str) -> dict[str, np.ndarray]:
    """All arrays, or none if the entry `marker` is missing."""
    capacity = _MAX_COMPRESSION * os.fstat(file.fileno()).st_size
    with zipfile.ZipFile(file) as archive:
        if f"{marker}.npy" not in archive.namelist():
            return {}
        # Other methods, such as bzip2, have no bound on what a few bytes unpack to at once.
        if any(entry.compress_type not in _METHODS for entry in archive.infolist()):
            raise ValueError("an entry is compressed by another method than deflate")
        if sum(entry.file_size for entry in archive.infolist()) > capacity:
            raise ValueError("its entries claim more bytes than it can hold")
        return {
            entry.filename.removesuffix(".npy"): _read_entry(archive, entry)
            for entry in archive.infolist()
        }


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """NumPy allocates whatever an entry claims before it reads any of it."""
    npy = np.lib.format
    with archive.open(entry) as stream:
        is_short = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:
            raise ValueError(f"{entry.filename} claims the shape {shape}, and holds too little")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
