"""An edited file is called damaged when it is opened, and never gives numbers."""

import io
import json
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest

import stvcm

RELEASED = Path(__file__).parents[1] / "saved/fit-v1.stvcm"


def entries_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def assert_damaged(path, entries):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    with pytest.raises(stvcm.DataError, match="damaged"):
        stvcm.load(path)


def as_bytes(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.fixture
def path(tmp_path):
    values = np.random.default_rng(0).normal(size=50)
    stvcm.fit("v ~ s(t)", {"t": range(50), "v": values}).save(tmp_path / "fit.stvcm")
    return tmp_path / "fit.stvcm"


def test_any_array_of_other_values(path):
    good = entries_of(path)
    for name in good.keys() - {"manifest.json"}:
        array = np.load(io.BytesIO(good[name]))
        if array.size:
            assert_damaged(path, good | {name: as_bytes((array == 0).astype(array.dtype))})


@pytest.mark.parametrize(
    ("tag", "field"),
    [
        ("Solution", "coefficients"),
        ("Solution", "variances"),
        ("Margin", "precision"),
        ("Design", "means"),
        ("RowMask", "keep"),
    ],
)
def test_a_wrong_shape_in_a_file_without_checksums(tmp_path, tag, field):
    good = entries_of(RELEASED)
    objects = json.loads(good["manifest.json"])["objects"]
    owner = next(node for node in objects if node.get("tag") == tag)
    name = f"arrays/{objects[owner['fields'][field]['ref']]['file']}.npy"
    shorter = np.load(io.BytesIO(good[name]))[:-1]
    assert_damaged(tmp_path / "fit.stvcm", good | {name: as_bytes(shorter)})


def test_an_unknown_link(path):
    good = entries_of(path)
    assert_damaged(
        path, good | {"manifest.json": good["manifest.json"].replace(b'"Identity"', b'"Power"')}
    )


def test_sizes_that_the_file_cannot_hold(path):
    good, raw = entries_of(path), bytearray(path.read_bytes())
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    assert_damaged(path, good | {"arrays/0.npy": file.getvalue()})
    struct.pack_into("<I", raw, raw.rindex(b"PK\x01\x02") + 24, 2**31)  # an entry's unpacked size
    path.write_bytes(raw)
    with pytest.raises(stvcm.DataError, match=r"damaged \(it has .* and declares"):
        stvcm.load(path)
