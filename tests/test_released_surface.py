"""A program written against a release keeps working: no name, argument or default goes away."""

import json
from pathlib import Path

import pytest
from public_surface import surface

import stvcm

RELEASES = sorted((Path(__file__).parent / "saved").glob("surface-v*.json"))

# Defaults that gave wrong results. Each old value can still be asked for.
CORRECTED_DEFAULTS = {("fit_bayes", "draws")}


def breaks(name, old, new):
    """The ways in which a call that suited the `old` parameters could fail under the `new`."""
    current = {parameter: (i, kind, default) for i, (parameter, kind, default) in enumerate(new)}
    for position, (parameter, kind, default) in enumerate(old):
        if parameter not in current:
            yield f"{name} lost {parameter}"
            continue
        at, now, value = current.pop(parameter)
        if kind != "KEYWORD_ONLY" and (at, now) != (position, kind):
            yield f"{name} moved {parameter}"
        if default not in (None, value) and (name, parameter) not in CORRECTED_DEFAULTS:
            yield f"{name} changed the default of {parameter}"
    for parameter, (_, kind, default) in current.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} now requires {parameter}"


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_and_signature_stands(path):
    released, current = json.loads(path.read_text()), surface()
    assert not released.keys() - current.keys()
    assert not [name for name, old in released.items() if old is not None and current[name] is None]
    assert not [
        b for name, old in released.items() if old for b in breaks(name, old, current[name])
    ]


@pytest.mark.parametrize(
    "new",
    [
        [["a", "POSITIONAL_OR_KEYWORD", None]],
        [["a", "KEYWORD_ONLY", None], ["b", "KEYWORD_ONLY", "0"]],
        [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]],
        [
            ["a", "POSITIONAL_OR_KEYWORD", None],
            ["b", "KEYWORD_ONLY", "0"],
            ["c", "KEYWORD_ONLY", None],
        ],
    ],
)
def test_a_break_is_noticed(new):
    old = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "0"]]
    assert len(list(breaks("f", old, new))) == 1


def test_errors_keep_their_base_classes():
    assert issubclass(stvcm.DataError, ValueError) and issubclass(stvcm.FormulaError, ValueError)
    assert issubclass(stvcm.ModelWarning, UserWarning)
