"""Run the vignettes, and keep what they print and draw.

    python vignettes/run_all.py                   all of them, into vignettes/figures/
    python vignettes/run_all.py quick course_1    those whose names start so

Each runs in a process and a folder of its own, which gets `output.txt` and a PNG for every figure.
A vignette whose optional package is not installed is skipped, and says what to install.
"""

import argparse
import itertools
import os
import runpy
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
MISSING_EXTRA = 3  # an exit status


def run_here(script: Path) -> None:
    """Run one vignette, with `plt.show` writing files in place of opening windows."""
    import matplotlib.pyplot as plt

    count = itertools.count(1)

    def save_figures() -> None:
        for number in plt.get_fignums():
            plt.figure(number).savefig(f"figure_{next(count):02}.png", dpi=110)
        plt.close("all")

    plt.show = save_figures
    try:
        runpy.run_path(str(script), run_name="__main__")
    except ImportError as error:
        if "pip install" not in str(error):  # as stvcm words a missing extra
            raise
        print(error)
        sys.exit(MISSING_EXTRA)
    save_figures()


def run_apart(script: Path, folder: Path) -> bool:
    """Run one vignette in a new process, print how it went, and say whether all is well."""
    folder.mkdir(parents=True, exist_ok=True)
    for stale in folder.glob("figure_[0-9][0-9].png"):
        stale.unlink()
    log = folder / "output.txt"
    with log.open("wb") as output:
        status = subprocess.run(
            [sys.executable, "-u", HERE / "run_all.py", "--here", script],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
            stdout=output,
            stderr=subprocess.STDOUT,
        ).returncode
    if status == 0:
        print(f"{script.stem}: done, in {folder}", flush=True)
    else:
        last = "".join(log.read_text("utf-8").splitlines()[-1:])
        outcome = "skipped" if status == MISSING_EXTRA else f"FAILED, see {log}"
        print(f"{script.stem}: {outcome}. {last}", flush=True)
    return status in (0, MISSING_EXTRA)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="the beginnings of vignettes' names")
    parser.add_argument("--output", type=Path, default=HERE / "figures", help="the folder to fill")
    parser.add_argument("--here", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return run_here(options.here)

    scripts = [path for path in sorted(HERE.glob("*.py")) if path.stem != "run_all"]
    starts = tuple(Path(name).stem for name in options.names)
    for start in starts:
        if not any(script.stem.startswith(start) for script in scripts):
            parser.error(f"no vignette {start!r}. There are: {', '.join(s.stem for s in scripts)}")
    chosen = [script for script in scripts if script.stem.startswith(starts or "")]
    well = [run_apart(script, options.output / script.stem) for script in chosen]
    sys.exit(not all(well))


if __name__ == "__main__":
    main()
