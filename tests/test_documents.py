"""Every example runs: those in docstrings, the README, the manual and the vignettes.

Building the manual also runs those marked `site`, so `.ci/run` leaves them to the build.
"""

import doctest
import html
import importlib
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from markdown_it import MarkdownIt

import stvcm

ROOT = Path(__file__).parents[1]
PACKAGE = Path(stvcm.__file__).parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
CODE = re.compile(r"```.*?```|`[^`]*`", re.DOTALL)
FORMULA = re.compile(r"\$\$.+?\$\$|\$[^$]+\$", re.DOTALL)


def containing(paths, text):
    return [path for path in sorted(paths) if text in path.read_text(encoding="utf-8")]


MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in containing(PACKAGE.rglob("*.py"), ">>> ")
]
README, MANUAL = ROOT / "README.md", sorted(ROOT.glob("docs/**/*.md"))
PAGES = [
    README,
    *(pytest.param(path, marks=pytest.mark.site) for path in containing(MANUAL, "```python")),
]
VIGNETTES = containing(ROOT.glob("vignettes/*.py"), "\n# %%\n")

pytestmark = pytest.mark.filterwarnings("ignore::stvcm.ModelWarning", "ignore:FigureCanvasAgg")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.site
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


@pytest.mark.parametrize("path", containing(MANUAL, "$$"), ids=lambda path: path.stem)
def test_formulas_survive_plain_markdown(path):
    # GitHub reads the Markdown first, which eats the backslash of "\," and pairs up underscores.
    text = path.read_text(encoding="utf-8")
    shown = html.unescape(MarkdownIt().enable("table").render(text))
    formulas = FORMULA.findall(CODE.sub("", text))
    assert formulas and [formula for formula in formulas if formula not in shown] == []


def test_every_public_name_has_an_api_page():
    text = "".join(path.read_text(encoding="utf-8") for path in MANUAL)
    assert set(stvcm.__all__) <= set(re.findall(r"^::: stvcm\.(\w+)$", text, re.MULTILINE))
