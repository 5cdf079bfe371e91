"""A saved or pickled fit gives the same numbers, now and in later releases."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from fit_cases import DATA, FITS, numbers
from numpy.testing import assert_allclose

import stvcm

NUMBERS = "print(fit.summary(), fit.get_prediction(), fit.band('Intercept').table, sep='\\n')"


@pytest.mark.parametrize("name", FITS)
def test_released_files_open(name):
    path = Path(__file__).parents[1] / f"saved/{name}-v1.stvcm"
    saved, expected = stvcm.load(path), json.loads(path.with_suffix(".json").read_text())
    for key, values in numbers(saved).items():
        assert_allclose(values, expected[key], atol=1e-7)
    assert saved.formula[:20] in str(saved.summary())


@pytest.mark.parametrize("name", FITS)
def test_a_pickle_gives_the_same_numbers(name):
    fit = FITS[name]()
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())
    assert_allclose(copy.get_prediction(DATA), fit.get_prediction(DATA))


def test_a_new_process_prints_the_same_numbers(tmp_path, capsys):
    fit = FITS["fit"]()
    fit.save(tmp_path / "fit.stvcm")
    exec(NUMBERS)
    code = f"import stvcm; fit = stvcm.load('fit.stvcm'); {NUMBERS}"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == capsys.readouterr().out, done.stderr
