"""Write local-v1.stvcm, which every later release must open. Do not run it again over that file."""

from pathlib import Path

from stvcm import fit_local
from stvcm.datasets import simulate_land_use

if __name__ == "__main__":
    cells = simulate_land_use()
    local = fit_local("changed ~ distance + vacant", cells, coords=("x", "y"), at=cells[::40])
    local.save(Path(__file__).with_name("local-v1.stvcm"))
