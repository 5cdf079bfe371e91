"""Every example runs: those in docstrings, the README, the manual and the vignettes."""

import doctest
import importlib
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import stvcm

ROOT = Path(__file__).parents[1]
PACKAGE = Path(stvcm.__file__).parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def containing(paths, text):
    return [path for path in sorted(paths) if text in path.read_text(encoding="utf-8")]


MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in containing(PACKAGE.rglob("*.py"), ">>> ")
]
PAGES = containing([ROOT / "README.md", *ROOT.glob("docs/*.md")], "```python")
VIGNETTES = containing(ROOT.glob("vignettes/*.py"), "\n# %%\n")

pytestmark = pytest.mark.filterwarnings("ignore::stvcm.ModelWarning", "ignore:FigureCanvasAgg")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_vignette(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_page(path):
    blocks, names = BLOCK.findall(path.read_text(encoding="utf-8")), {"__name__": "page"}
    assert blocks
    for block in blocks:
        exec(compile(block, path.name, "exec"), names)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    outcome = doctest.testmod(importlib.import_module(name), extraglobs={"__name__": "__main__"})
    assert outcome.attempted and not outcome.failed
