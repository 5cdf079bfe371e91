"""Whether the bands and tests of `stvcm.fit` hold their level: every study, as one table.

    python -m benchmarks.model.calibration [replicates] [workers]

Each calibration_*.py beside this file also runs alone, with the same arguments.
"""

from benchmarks.model import calibration_bands as bands
from benchmarks.model import calibration_counts as counts
from benchmarks.model import calibration_groups as groups
from benchmarks.model import calibration_interaction as interaction
from benchmarks.model import calibration_serial as serial
from benchmarks.model.calibration_common import main

if __name__ == "__main__":
    main(__doc__, bands, interaction, groups, serial, counts)
