"""Write the fit files that every later release must open. Do not run it again over them."""

import json
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from fit_cases import FITS, numbers

    for name, make in FITS.items():
        fit, path = make(), Path(__file__).with_name(f"{name}-v1.stvcm")
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(numbers(fit)) + "\n")
