"""Read a file's arrays, trusting none of the sizes that it declares."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Sequence

import numpy as np

from stvcm.inputs.limits import check_memory

_BEST_RATIO = 1032  # of the deflate method


def entry_name(number: int) -> str:
    return f"arrays/{number}.npy"


def check_declared_sizes(archive: zipfile.ZipFile, file_bytes: int, name: str) -> None:
    """Refuse entries that the file could not hold, or the memory, before any is unpacked."""
    unpacked = sum(entry.file_size for entry in archive.infolist())
    if unpacked > _BEST_RATIO * file_bytes:
        raise zipfile.BadZipFile(f"it has {file_bytes:,} bytes, and declares {unpacked:,}")
    check_memory(unpacked, f"Opening {name}", "It is damaged, or needs a larger machine.")


def read_array(
    archive: zipfile.ZipFile, checksums: Sequence[int] | None, number: int
) -> np.ndarray:
    """One array. The manifest's `checksums` tie each to its place; the first format has none."""
    entry = archive.getinfo(entry_name(number))
    with archive.open(entry) as member:
        first = np.lib.format.read_magic(member) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(member)
        # An exact match also means that the entry is read to its end, where zip verifies it.
        size = math.prod(shape) * dtype.itemsize
        if not dtype.hasobject and member.tell() + size != entry.file_size:
            raise zipfile.BadZipFile(f"array {number} is longer or shorter than its header says")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
    if checksums is not None and checksums[number] != entry.CRC:
        raise zipfile.BadZipFile(f"array {number} is not the one that was saved")
    return array
