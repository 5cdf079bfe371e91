"""Whether the bands and tests of `stvcm.fit` hold their level: every study, as one table.

    python benchmarks/fit_calibration.py [replicates] [workers]

Each fit_calibration_*.py beside this file also runs alone, with the same arguments.
"""

import fit_calibration_bands as bands
import fit_calibration_counts as counts
import fit_calibration_groups as groups
import fit_calibration_interaction as interaction
import fit_calibration_serial as serial
from fit_calibration_common import main

if __name__ == "__main__":
    main(__doc__, bands, interaction, groups, serial, counts)
