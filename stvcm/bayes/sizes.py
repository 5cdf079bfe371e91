"""Refuse a run that is too large, before it starts."""

from __future__ import annotations

from stvcm.bayes.counts import Counts
from stvcm.errors import DataError
from stvcm.inputs.limits import check_count, check_memory

MOST_CHAINS = 256
MOST_TRUNCATION = 1000


def check_settings(draws: int, tune: int, thin: int, chains: int, truncation: int) -> None:
    """The limits that hold whatever the data."""
    for argument, value, most in (
        ("chains", chains, MOST_CHAINS),
        ("truncation", truncation, MOST_TRUNCATION),
    ):
        if value > most:
            raise DataError(f"{argument}={value:,} is above the limit of {most:,}. Lower it.")
    what = "Each chain, with tuning and before thinning,"
    check_count(tune + draws * thin, "draws", what, "Lower draws=, thin= or tune=.")


def check_size(counts: Counts, model: str, draws: int, chains: int, truncation: int) -> None:
    """The memory of the kept draws and of the sampler, both counted from above."""
    areas, times, p = len(counts.graph.labels), len(counts.times), len(counts.names)
    cells = areas * times
    sticks = 8 * p * truncation * areas * (model in ("dirichlet", "semiparametric"))
    check_memory(
        # Tuning holds a dozen states of each chain, and sparse matrices of about 4 kB a cell.
        14 * chains * (sticks + 8 * (p + 3) * cells) + 4000 * cells + 32 * (p * times) ** 2,
        f"Running {chains} chains for {areas:,} areas, {times:,} times and {p} coefficients",
        "Lower chains= or truncation=, or add the counts up over longer periods.",
    )
    each = 8 * (p * (areas + times + 8) + areas) + (8 if model == "dynamic" else 4) * cells
    check_memory(
        3 * chains * draws * each,  # lengthening or saving a run copies it
        f"Keeping {chains * draws:,} draws for {areas:,} areas and {times:,} times",
        "Lower draws=, and raise thin= to run as long.",
    )
