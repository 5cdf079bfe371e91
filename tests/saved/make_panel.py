"""Write panel-v1.stvcm, which every later release must open. Do not run it again over that file."""

from pathlib import Path

import numpy as np

from stvcm import fit_mixed_frequency
from stvcm.datasets import simulate_mixed_frequency

if __name__ == "__main__":
    low, high = simulate_mixed_frequency(10, 24, 4, curve=lambda x: np.sin(5 * x))
    fit = fit_mixed_frequency("y ~ s(x) + z + w", low, high, unit="unit", time="t")
    fit.save(Path(__file__).with_name("panel-v1.stvcm"))
