"""MkDocs hook: make a page of each vignette, and have markdown-exec run every page's Python.

The sources stay plain: a vignette is a script, and a page's blocks are ordinary fenced code. An
example that raises an error is a warning of the build, which fails under ``--strict``.
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import cell_output  # MkDocs has this folder on the path only while it loads a hook
import jupytext
from mkdocs.structure.files import File

VIGNETTES = Path(__file__).parents[2] / "vignettes"
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
LINK_TO_SCRIPT = re.compile(r"\]\(\.\./(vignettes/\w+)\.py\)")
HIDDEN = "  # markdown-exec: hide"
SCRATCH = TemporaryDirectory()  # for the files that examples write


def on_files(files, config):
    for script in sorted(VIGNETTES.glob("*.py")):
        if "\n# %%\n" in script.read_text(encoding="utf-8"):
            page = f"vignettes/{script.stem}.md"
            files.append(File.generated(config, page, content=_as_markdown(script)))
    return files


def _as_markdown(script):
    cells = [
        cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        for cell in jupytext.read(script, fmt="py:percent").cells
    ]
    return "\n\n".join([*cells, f"To run this page yourself: `python vignettes/{script.name}`."])


def on_page_markdown(markdown, page, config, files):
    markdown = LINK_TO_SCRIPT.sub(r"](\1.md)", markdown)  # GitHub shows the script, the site a page
    if not config.extra["execute"]:
        return markdown
    options = f'session="{page.file.src_uri}" workdir="{SCRATCH.name}" source="above" html="on"'

    def executed(block):
        return (
            f'```python exec="on" {options}\n'
            f"from {cell_output.__name__} import CellOutput as _CellOutput{HIDDEN}\n"
            f"_output = _CellOutput(print); print = _output.print{HIDDEN}\n"
            f"{block[1]}"
            f"_output.close(){HIDDEN}\n"
            "```"
        )

    return BLOCK.sub(executed, markdown)
