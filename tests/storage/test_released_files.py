"""Files from every release open whole, and the stored fields change only with the format."""

import gzip
import inspect
import json
import re
import zipfile
from dataclasses import fields
from pathlib import Path
from pkgutil import resolve_name

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import release_cases
from numpy.testing import assert_allclose
from secondary_cases import RESULTS, Steps, contents

import stvcm
from stvcm.storage.classes import ALLOWED_CLASSES
from stvcm.storage.files import FORMAT_VERSION

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "secondary-v1.json").read_text())
SECOND = json.loads(gzip.decompress((SAVED / "numbers-v2.json.gz").read_bytes()))


def assert_holds(found, expected):
    """A later release may offer more, but nothing less or different."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for one, value in zip(found, expected, strict=True):
            assert_holds(one, value)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True)
    else:
        assert found == expected


def open_saved(name):
    return stvcm.load(SAVED / f"{name}-v1.stvcm", context={"Steps": Steps})


@pytest.mark.parametrize("name", RESULTS)
def test_secondary_results_open_whole(name, tmp_path):
    result = open_saved(name)
    assert_holds(contents(result), EXPECTED[name])
    result.save(tmp_path / "again.stvcm")
    again = stvcm.load(tmp_path / "again.stvcm", context={"Steps": Steps})
    assert_holds(contents(again), EXPECTED[name])
    assert repr(again) == repr(result)


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize(
    "name", [n for n in RESULTS if n not in ("variance-test", "local-homogeneity")]
)
def test_secondary_results_still_draw(name):
    assert open_saved(name).plot().axes
    plt.close("all")


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize("name", release_cases.RESULTS)
def test_results_of_format_two_open_whole(name, tmp_path):
    expected = dict(SECOND[name])
    new, kriged = expected.pop("new", None), expected.pop("kriged", None)
    result = stvcm.load(SAVED / f"{name}-v2.stvcm", context={"Steps": Steps})
    result.save(tmp_path / "again.stvcm")
    for opened in (result, stvcm.load(tmp_path / "again.stvcm", context={"Steps": Steps})):
        assert_holds(contents(opened), expected)
        assert repr(opened) == repr(result)
        if hasattr(opened, "summary"):
            assert str(opened.summary())
        if new is not None:
            found = opened.get_prediction(pd.DataFrame(new), which="linear")
            assert_allclose(found, kriged, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_the_saved_files_hold_every_tag_of_their_format(version):
    tags = set()
    for path in SAVED.glob(f"*-v{version}.stvcm"):
        with zipfile.ZipFile(path) as archive:
            tags |= {
                node.get("tag") for node in json.loads(archive.read("manifest.json"))["objects"]
            }
    assert tags - {None} == set(json.loads((SAVED / f"fields-v{version}.json").read_text()))


def stored_fields(kind):
    """The names under which a class's contents are written."""
    if hasattr(kind, "to_state"):  # its source spells out whatever is not a field
        source = inspect.getsource(kind.to_state)
        own = [f.name for f in fields(kind)] if re.search("fields|asdict", source) else []
        return sorted({*own, *re.findall(r'"(\w+)":', source)})
    return sorted(
        kind._fields if issubclass(kind, tuple) else (f.name for f in fields(kind) if f.init)
    )


def test_stored_fields_change_only_with_the_format():
    """If this fails, raise FORMAT_VERSION, write a migration, and list the new format's fields."""
    listed = json.loads((SAVED / f"fields-v{FORMAT_VERSION}.json").read_text())
    current = {tag: stored_fields(resolve_name(home)) for tag, home in ALLOWED_CLASSES.items()}
    assert current == {tag: sorted(names) for tag, names in listed.items()}
