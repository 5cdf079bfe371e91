"""The saved file: classes, sharing, atomic writing and files that must be refused."""

import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
import zlib
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest

from stvcm import DataError, FormulaError
from stvcm.design.parametric import Parametric
from stvcm.formula import parse
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.adjacency import read_adjacency
from stvcm.inputs.coordinates import Projection
from stvcm.inputs.labels import Levels
from stvcm.inputs.tables import complete_rows
from stvcm.inputs.times import Axis
from stvcm.storage import files as saving
from stvcm.storage.files import Saveable, load, save

DATA = pd.DataFrame(
    {
        "y": [1.0, 2, 4, 3, 5],
        "z": [1.0, 4, 2, 9, 5],
        "g": list("abcab"),
        "day": pd.date_range("2020-01-01", periods=5, tz="Europe/Paris"),
    }
)


@dataclass(frozen=True, eq=False)
class Result(Saveable):
    values: object
    other: object = None

    @cached_property
    def total(self):
        return np.sum(self.values)


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A file that holds a small result."""
    monkeypatch.setitem(saving.ALLOWED_CLASSES, "Result", f"{__name__}:Result")
    Result(np.arange(4.0)).save(tmp_path / "fit.stvcm")
    return tmp_path / "fit.stvcm"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()}
    entries[name] = change(entries[name])
    with zipfile.ZipFile(path, "w") as archive:
        for entry, content in entries.items():
            archive.writestr(entry, content)


def edit_manifest(path, old, new):
    rewrite(path, "manifest.json", lambda text: text.replace(old.encode(), new.encode()))


def test_the_file_is_json_and_arrays_as_documented(path):
    with np.load(path) as entries:
        assert entries["arrays/0"].tolist() == [0, 1, 2, 3]
        assert json.loads(entries["manifest.json"]) == {
            "format": "stvcm",
            "version": 3,
            "checksums": [zlib.crc32(entries.zip.read("arrays/0.npy"))],
            "root": {"ref": 1},
            "objects": [
                {"type": "array", "file": 0, "writeable": True},
                {"type": "class", "tag": "Result", "fields": {"values": {"ref": 0}, "other": None}},
            ],
        }


def test_a_shared_object_is_stored_once_and_stays_shared(path):
    inner = Result(np.ones(3))
    Result([inner, inner], inner.values).save(path)
    loaded = load(path)
    assert loaded.values[0] is loaded.values[1]
    assert loaded.other is loaded.values[0].values
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == ["arrays/0.npy", "manifest.json"]


def test_caches_are_neither_saved_nor_pickled(path):
    result = Result(np.arange(4.0))
    assert result.total == 6
    result.save(path)
    for copy in (load(path), pickle.loads(pickle.dumps(result))):
        assert "total" not in vars(copy)
        assert copy.total == 6


def test_what_cannot_be_saved_is_named(path):
    with pytest.raises(TypeError, match=r"Result\.other\['f'\] cannot be saved"):
        Result(1, {"f": len}).save(path)
    loop = []
    loop.append(loop)
    with pytest.raises(TypeError, match="contains itself"):
        Result(loop).save(path)
    with pytest.raises(FileNotFoundError, match="no such folder"):
        Result(1).save(path.parent / "absent" / "fit.stvcm")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full_disk(*args, **options):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        Result(np.ones(9)).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(path):
    path.chmod(0o600)
    Result(1).save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_file_cut_anywhere_is_called_truncated(path):
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match="truncated"):
            load(path)


def test_a_changed_byte_never_changes_a_number(path):
    whole, outcomes = path.read_bytes(), set()
    for i, byte in enumerate(whole):
        path.write_bytes(whole[:i] + bytes([byte ^ 0x10]) + whole[i + 1 :])
        try:
            outcomes.add(tuple(load(path).values))
        except DataError:
            outcomes.add("refused")
    assert outcomes == {"refused", (0, 1, 2, 3)}  # some bytes are only an entry's date


def test_foreign_files(path):
    arrays = io.BytesIO()
    np.savez(arrays, a=[1])
    for content, hint in [(b"a,b\n", ""), (arrays.getvalue(), ""), (pickle.dumps(1), "pickle")]:
        path.write_bytes(content)
        with pytest.raises(DataError, match=f"not a saved stvcm result.*{hint}"):
            load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f'"version":{saving.FORMAT_VERSION}', '"version":99', "newer stvcm, in format 99"),
        ('"Result"', '"fractions:Fraction"', "does not build"),
        ('"values"', '"unknown"', "damaged"),
        ('"file":0', '"file":7', "damaged"),
    ],
)
def test_unsound_manifests(path, old, new, message):
    edit_manifest(path, old, new)
    with pytest.raises(DataError, match=message):
        load(path)


def test_a_pickled_array_is_not_opened(path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    rewrite(path, "arrays/0.npy", lambda _: pickled.getvalue())
    with pytest.raises(DataError, match="allow_pickle"):
        load(path)


def test_an_older_format_is_migrated(path, monkeypatch):
    def add_other(manifest):
        manifest["objects"][-1]["fields"]["other"] = "new"
        return manifest

    monkeypatch.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
    monkeypatch.setitem(saving.MIGRATIONS, saving.FORMAT_VERSION - 1, add_other)
    assert load(path).other == "new"


@pytest.mark.parametrize("home", saving.ALLOWED_CLASSES.values())
def test_every_allowed_class_is_where_the_list_says(home):
    kind = resolve_name(home)
    assert f"{kind.__module__}:{kind.__qualname__}" == home
    assert hasattr(kind, "to_state") == hasattr(kind, "from_state")
    assert is_dataclass(kind) or hasattr(kind, "_fields") or hasattr(kind, "to_state")


def test_what_was_learned_from_the_data_returns(path):
    points = np.array([[-80.0, 35], [-79, 36], [-81, 34]])
    parts = [
        parse("y ~ z * (s(t) + s(u, v) + ti(t, u, v)) + (1 | g)"),
        complete_rows(DATA, ["y"]),
        Levels.learn(DATA["g"], "g"),
        Axis.learn(DATA["day"], "day"),
        Projection.learn(points, ("lon", "lat"), True),
        read_adjacency({"a": ["b"], "b": ["a", "c"], "c": ["b"]}, DATA["g"], "g"),
    ]
    save(parts, path)
    parsed, mask, levels, axis, projection, graph = load(path)
    assert [s.label for s in parsed.smooths] == [s.label for s in parts[0].smooths]
    assert mask.keep.tolist() == [True] * 5
    assert levels.codes(DATA["g"]).tolist() == [0, 1, 2, 0, 1]
    assert list(axis.decode(parts[3].encode(DATA["day"]))) == list(DATA["day"])
    np.testing.assert_array_equal(projection.apply(points), parts[4].apply(points))
    assert graph.matrix().toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_a_design_gives_the_same_numbers_in_a_new_process(path):
    design = Parametric.learn(parse("y ~ scale(z) + C(g) + np.log(z) + day"), DATA, {})
    save((design, DATA[3:]), path)
    script = (
        "import sys; from stvcm.storage.files import load\n"
        "design, new = load(sys.argv[1]); print(design.matrix(new).tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert json.loads(printed) == design.matrix(DATA)[3:].tolist()


def test_the_callers_functions_come_from_the_context(path):
    context = {"double": lambda z: 2 * z}
    save(Expression.learn("double(z)", DATA, context), path)
    assert list(load(path, context=context).evaluate(DATA)) == list(2 * DATA["z"])
    with pytest.raises((DataError, FormulaError), match="context="):
        load(path)


def test_formula_text_from_a_file_is_not_run(path):
    marker = path.parent / "marker"
    save(Expression.learn("np.log(z)", DATA, {}), path)
    edit_manifest(path, "np.log(z)", f"z.to_csv('{marker.as_posix()}')")
    with pytest.raises((DataError, FormulaError), match="to_csv"):
        load(path).evaluate(DATA)
    assert not marker.exists()
