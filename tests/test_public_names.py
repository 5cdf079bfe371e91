"""The manual's API page lists exactly what is public, and the entry points agree."""

import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

import stvcm

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
SECTIONS = {part.partition("\n")[0]: part for part in PAGE.split("\n## ")}
RESULTS = ["Fit", "MixedFrequencyFit", "BayesFit", "LocalFit", "Accessibility"]
ENTRY_POINTS = ["fit", "fit_mixed_frequency", "fit_bayes", "fit_local", "accessibility"]


def named(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))


def test_every_top_level_name_is_listed():
    assert {*stvcm.__all__, *stvcm.datasets.__all__} <= named(PAGE)


@pytest.mark.parametrize("name", [*RESULTS, "HurdleFit", "Network"])
def test_every_member_is_listed(name):
    kind = getattr(stvcm, name)
    members = {m for m in [*dir(kind), *inspect.get_annotations(kind)] if not m.startswith("_")}
    assert members - {"save", "to_state", "from_state"} <= named(SECTIONS[f"`{name}`"])


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_shared_arguments_have_one_default(name):
    defaults = {"missing": "drop", "progress": None, "context": None, "lonlat": None, "seed": 0}
    parameters = inspect.signature(getattr(stvcm, name)).parameters
    assert "missing" in parameters
    for argument in defaults.keys() & parameters.keys():
        assert parameters[argument].default == defaults[argument]
        assert parameters[argument].kind is inspect.Parameter.KEYWORD_ONLY


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_has_a_summary_a_plot_and_a_file(name):
    kind = getattr(stvcm, name)
    assert callable(kind.summary) and callable(kind.save)
    assert inspect.signature(kind.plot).parameters["ax"].kind is inspect.Parameter.KEYWORD_ONLY


def test_no_class_name_is_defined_twice():
    sources = [
        path.read_text(encoding="utf-8") for path in Path(stvcm.__file__).parent.rglob("*.py")
    ]
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []
