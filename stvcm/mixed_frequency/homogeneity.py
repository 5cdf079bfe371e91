"""The bootstrap test that an effect is the same in every unit, or in every period."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, check_level, listing, suggestion, warn
from stvcm.inference.monte_carlo import critical_value, simulated_pvalue
from stvcm.inputs.limits import check_count, check_memory
from stvcm.mixed_frequency.design import SummedDesign
from stvcm.mixed_frequency.keys import is_nested, name_groups
from stvcm.mixed_frequency.null import FEWEST_PAIRS, ConstantEffect, replicate
from stvcm.mixed_frequency.plots import plot_intervals
from stvcm.mixed_frequency.report import GROUPS, STATISTICS, homogeneity_summary, stated_pvalue
from stvcm.mixed_frequency.rows import PanelRows
from stvcm.report.summary import Summary
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_SIGNS = 8


@dataclass(frozen=True, eq=False, repr=False)
class PanelHomogeneityTest(Saveable):
    """The result of `MixedFrequencyFit.homogeneity_test`.

    Attributes
    ----------
    name, across
        The coefficient, and whether it was compared across "unit" or "time".
    kind
        Which statistic: "d" or "q".
    statistic, pvalue, critical_value
        The statistic exceeds the critical value exactly when `pvalue` is at most 1 - `level`.
    """

    name: str
    across: str
    kind: str
    level: float
    statistic: float
    pvalue: float
    critical_value: float
    _intervals: pd.DataFrame
    _excluded: pd.Series
    _null: np.ndarray
    _n_boot: int
    _notes: tuple[str, ...]
    _response: str = "the response"  # files of format 1 do not name it

    def __repr__(self) -> str:
        return (
            f"HomogeneityTest({self.name!r} across {GROUPS[self.across]}: "
            f"{self.kind.upper()} = {self.statistic:.4g}, p {stated_pvalue(self)})"
        )

    @property
    def intervals(self) -> pd.DataFrame:
        """For each unit or period: estimate, se, lower, upper, nobs and stands_out."""
        return self._intervals.copy()

    @property
    def standouts(self) -> list[Any]:
        """The units or periods that lie too many standard errors from the median slope.

        The limit comes from the null replicates: if the effect is constant, the chance that this
        list is not empty is 1 - `level`.
        """
        return self._intervals.index[self._intervals["stands_out"]].tolist()

    @property
    def excluded(self) -> pd.Series:
        """The units or periods that have no slope of their own, each with the reason."""
        return self._excluded.copy()

    @property
    def null_distribution(self) -> np.ndarray:
        """The statistic in each null replicate."""
        return self._null.copy()

    def summary(self) -> Summary:
        """The test, the units or periods that stand out, and any notes."""
        return homogeneity_summary(self)

    def plot(self, ax: Any = None) -> Figure:
        """Draw each interval, with those that stand out marked and named."""
        subject = f"effect of {self.name} on {self._response}"
        if self.name == "rho":
            subject = f"AR(1) coefficient of {self._response}"
        title = (
            f"Is the {subject} the same in all {GROUPS[self.across]}?\n"
            f"{self.kind.upper()} = {self.statistic:.3g}, p {stated_pvalue(self, '≤')}"
        )
        label = f"{subject}\n({100 * self.level:g}% pointwise bootstrap interval)"
        return plot_intervals(self._intervals, self.across == "time", title, label, ax)


def homogeneity_test(
    design: SummedDesign,
    rows: PanelRows,
    name: str,
    *,
    across: str,
    statistic: str,
    level: float,
    n_boot: int,
    n_sim: int,
    seed: Any,
    executor: Executor | None,
    progress: bool | None,
) -> PanelHomogeneityTest:
    """Run the test on a fit's rows."""
    check_choice("across", across, GROUPS)
    check_choice("statistic", statistic, STATISTICS)
    check_level(level)
    for argument, value, least in [("n_boot", n_boot, 10), ("n_sim", n_sim, level / (1 - level))]:
        if not isinstance(value, Integral) or value < least - 1e-9:
            fewest = int(np.ceil(least - 1e-9))
            raise ValueError(f"{argument}={value!r} must be a whole number, at least {fewest}.")
        check_count(int(value), "draws", f"{argument}=", "A few thousand are plenty.")
    # Groups of one size share their resamples, which are held as counts.
    sizes = np.unique(np.bincount(rows.unit if across == "unit" else rows.period))
    check_memory(32.0 * n_boot * sizes.sum(), f"Keeping {n_boot:,} resamples", "Lower n_boot=.")
    column = _column(design.names, name, across)
    model = ConstantEffect(rows.X, column, rows.unit, rows.period, rows.ar1(), across)
    _check_random_effects(design, rows, model, across)
    labels = rows.labels(across)
    excluded, notes = _check_groups(model, labels, name, across)
    found = replicate(
        model, rows.y, level=level, n_boot=n_boot, n_sim=n_sim, seed=seed, executor=executor,
        progress=progress,
    )  # fmt: skip
    values = found.statistics[statistic]
    intervals = {
        "estimate": found.slope,
        "se": found.se,
        "lower": found.slope - found.half_width,
        "upper": found.slope + found.half_width,
        "nobs": [len(members) for members in model.members.values()],
        "stands_out": found.stands_out(level),
    }
    return PanelHomogeneityTest(
        name=name,
        across=across,
        kind=statistic,
        level=level,
        statistic=float(values[0]),
        pvalue=simulated_pvalue(values[0], values[1:]),
        critical_value=critical_value(values[1:], level),
        _intervals=pd.DataFrame(intervals, index=labels[list(model.members)]),
        _excluded=excluded,
        _null=values[1:],
        _n_boot=int(n_boot),
        _notes=tuple(notes),
        _response=design.response,
    )


def _column(names: tuple[str, ...], name: str, across: str) -> int | None:
    """The position of the tested column, or None for the AR(1) coefficient."""
    testable = {"".join(n.split()): j for j, n in enumerate(names) if n != "Intercept"}
    key = "".join(str(name).split())
    if key in testable:
        return testable[key]
    if key not in ("rho", "AR(1)"):
        known = [*(names[j] for j in testable.values()), "AR(1)" if "rho" in testable else "rho"]
        raise ValueError(
            f"{name!r} cannot be tested: use {listing(known, 20)}.{suggestion(name, known)}"
        )
    if across == "time":
        raise ValueError("The AR(1) coefficient can only be compared with across='unit'.")
    return None


def _check_random_effects(
    design: SummedDesign, rows: PanelRows, model: ConstantEffect, across: str
) -> None:
    """The test leaves random effects in the errors, so its null replicates must reproduce them.

    They do if the groups' own levels take an effect up, or if each level keeps to one random sign.
    """
    for term, level, _ in rows.random_parts(design.random):
        if term.slope is None and is_nested(model.groups.code, level):
            continue
        if model.tested is None:
            raise DataError(
                f"The test of rho assumes that AR(1) errors are all that changes within a unit, "
                f"and {term.label} changes too. Test rho in a fit without that term."
            )
        if not is_nested(level, model.cluster):
            other = "period" if across == "unit" else "unit"
            raise DataError(
                f"The test across {GROUPS[across]} needs different {other}s to be independent, "
                f"given a level for each of the {GROUPS[across]}, and {term.label} ties them "
                "together. Leave that term out, or average the rows that share its levels."
            )


def _check_groups(
    model: ConstantEffect, labels: pd.Index, name: str, across: str
) -> tuple[pd.Series, list[str]]:
    """Refuse a test that the data cannot support, and name the groups that have no slope."""
    groups = GROUPS[across]
    reasons = {
        f"too short, with fewer than {FEWEST_PAIRS} pairs": model.too_short,
        f"{name} is constant": model.constant,
    }
    named = "; ".join(f"{why}: {name_groups(labels[at])}" for why, at in reasons.items() if len(at))
    if len(model.members) < 2:
        raise DataError(
            f"The test needs two or more {groups} with a slope of their own, and there are "
            f"{len(model.members)}" + (f" ({named})." if named else ".")
        )
    if model.freedom < 1 or not model.identified:
        raise DataError(
            f"Once the {groups} have their own levels, too little is left to tell the effect of "
            f"{name!r} from the other terms. Use fewer terms, or a smaller k in the smooths."
        )
    notes = [f"The test leaves out some {groups} ({named})."] if named else []
    if (signs := model.cluster.max() + 1) < _FEWEST_SIGNS:
        others = GROUPS["time" if across == "unit" else "unit"]
        notes.append(
            f"With only {signs} {others} there are few distinct null replicates, so the p-value "
            "is coarse and the test has little power."
        )
    for note in notes:
        warn(note)
    excluded = pd.Series(
        [why for why, which in reasons.items() for _ in which],
        index=labels[np.concatenate(list(reasons.values()))],
        dtype=object,
        name="reason",
    )
    return excluded, notes
