"""Write the fit files that every later release must open. Do not run it again over them."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from fit_cases import FITS

    for name, make in FITS.items():
        make().save(Path(__file__).with_name(f"{name}-v1.stvcm"))
