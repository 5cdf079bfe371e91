"""Saved results: one zip file of JSON and arrays, from which no code is ever run."""

from __future__ import annotations

import inspect
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stvcm.errors import DataError, FormulaError
from stvcm.storage.arrays import check_declared_sizes, entry_name, read_array
from stvcm.storage.classes import ALLOWED_CLASSES
from stvcm.storage.migrations import MIGRATIONS
from stvcm.storage.objects import Reader, Writer

FORMAT_VERSION = 3

_MANIFEST = "manifest.json"
_LARGE_BYTES = 2**23


class Saveable:
    """Gives a result `save`, and keeps its cached properties out of pickles."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, which `stvcm.load` opens.

        Parameters
        ----------
        path
            Where to write; ``.stvcm`` is the usual suffix. A file that is already there is
            replaced only once the new one is complete.
        """
        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(inspect.getattr_static(type(self), name, None), cached_property)
        }


def save(result: object, path: str | os.PathLike[str]) -> None:
    """Write a result atomically: to a file beside `path`, which then takes its name."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a folder. Name a file, such as 'fit.stvcm'.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save in {str(target.parent)!r}: there is no such folder.")
    writer = Writer(ALLOWED_CLASSES)
    root = writer.write(result, type(result).__name__)
    manifest = {
        "format": "stvcm",
        "version": FORMAT_VERSION,
        "root": root,
        "objects": writer.objects,
    }
    draft = target.with_name(f".stvcm-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)  # a private file stays private
            _write_archive(file, manifest, writer.arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _write_archive(file: BinaryIO, manifest: dict[str, Any], arrays: list[np.ndarray]) -> None:
    # Entries made by ZipInfo carry a fixed date, so the same result gives the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        for number, array in enumerate(arrays):
            entry = zipfile.ZipInfo(entry_name(number))
            # Large arrays of floats are slow to compress, and hardly shrink.
            if array.dtype.kind != "f" or array.nbytes < _LARGE_BYTES:
                entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        checksums = [entry.CRC for entry in archive.infolist()]
        text = json.dumps(
            manifest | {"checksums": checksums}, allow_nan=False, separators=(",", ":")
        )
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)


def load(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> Any:
    """Open a result that was written by its ``save`` method.

    Parameters
    ----------
    path
        The saved file.
    context
        Functions of your own that the formula calls, by name. A file holds no code, so they have
        to be given again.

    Returns
    -------
    The result, of the class that was saved.

    Raises
    ------
    DataError
        If the file is cut short or damaged, is not a saved result, or is in a newer format.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save({"rho": 0.5}, f"{folder}/example.stvcm")
    ...     load(f"{folder}/example.stvcm")
    {'rho': 0.5}
    """
    if context is not None and not isinstance(context, Mapping):
        raise TypeError('context= takes a dict, as in context={"my_function": my_function}.')
    name = repr(str(path))
    with Path(path).expanduser().open("rb") as file:
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):
            hint = " It looks like a pickle, which is never opened." if start[0] == 0x80 else ""
            raise DataError(_foreign(name) + hint)
        try:
            with zipfile.ZipFile(file) as archive:
                check_declared_sizes(archive, os.fstat(file.fileno()).st_size, name)
                manifest = _read_manifest(archive, name)
                arrays = partial(read_array, archive, manifest.get("checksums"))
                reader = Reader(ALLOWED_CLASSES, arrays, context or {})
                return reader.read(manifest["objects"], manifest["root"])
        except (DataError, FormulaError, ImportError):
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise DataError(
                f"{name} is truncated or damaged ({error}). Copy or save it again."
            ) from error
        except Exception as error:  # unsound contents can trip any constructor, in any way
            raise DataError(
                f"{name} is damaged: its contents are not those of a saved result "
                f"({type(error).__name__}: {error}). Copy or save it again."
            ) from error


def _foreign(name: str) -> str:
    return f"{name} is not a saved stvcm result: load() opens what result.save(path) wrote."


def _read_manifest(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    """The file's table of contents, brought up to the current format."""
    manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
    if not isinstance(manifest, dict) or manifest.get("format") != "stvcm":
        raise DataError(_foreign(name))
    if manifest["version"] > FORMAT_VERSION:
        raise DataError(
            f"{name} was saved by a newer stvcm, in format {manifest['version']}; this release "
            f"reads formats up to {FORMAT_VERSION}. Upgrade stvcm to open it."
        )
    for version in range(manifest["version"], FORMAT_VERSION):
        manifest = MIGRATIONS[version](manifest)
    return manifest
