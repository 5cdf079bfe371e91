"""Settings that every test shares."""

import os

# Test problems are small, and workers that each start a BLAS pool only slow one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
