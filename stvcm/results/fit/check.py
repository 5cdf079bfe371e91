"""`Fit.check`: does the model suit the data?"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.basis.catalogue import BASES
from stvcm.basis.margin import Margin
from stvcm.basis.markov import MarkovField
from stvcm.basis.splines import CubicSplines
from stvcm.design.columns import Piece, row_product
from stvcm.design.design import Side, Term
from stvcm.design.domains import Domain, distinct_rows
from stvcm.design.kronecker import choose_route
from stvcm.design.observations import unit_numbers
from stvcm.inference.checks import concurvity, residual_pattern, successive_residuals
from stvcm.inputs.times import steps
from stvcm.results.figures import COLORS, panels
from stvcm.results.fit.record import Record
from stvcm.results.fit.tables import edf
from stvcm.results.saving import Saveable
from stvcm.results.summary import Facts, Notes, Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Check(Saveable):
    """Diagnostics of a fit. Print it for a report, or call `plot` for the residual plots.

    Attributes
    ----------
    autocorrelation
        Between a place's successive residuals (after whitening, under ``ar1=``); NaN if the model
        has no repeated measures.
    """

    autocorrelation: float
    _basis: pd.DataFrame
    _concurvity: pd.Series
    _correlation: pd.DataFrame
    _residuals: pd.DataFrame
    _successive: np.ndarray
    _advice: tuple[str, ...]

    @property
    def basis(self) -> pd.DataFrame:
        """By term and margin: k, the term's columns and edf, and a test of the residuals.

        A small p-value means that the residuals still have a pattern which twice the k finds.
        """
        return self._basis.copy()

    @property
    def concurvity(self) -> pd.Series:
        """The share of each fitted term that the rest of the model could reproduce, 0 to 1."""
        return self._concurvity.copy()

    @property
    def correlation(self) -> pd.DataFrame:
        """Between the covariates."""
        return self._correlation.copy()

    def summary(self) -> Summary:
        """The checks as tables, with advice."""
        serial = {"Residual autocorrelation within a place": self.autocorrelation}
        return Summary(
            "Model checks",
            [
                Table("Is each k large enough? (small p: the residuals need more)", self._basis),
                Table("Concurvity (1: other terms can replace it)", self._concurvity.to_frame()),
                Table("Correlation of the covariates", self._correlation),
                Facts(None, {} if np.isnan(self.autocorrelation) else serial),
                Notes("Advice", list(self._advice) or ["These checks found nothing to change."]),
            ],
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(self, ax: Any = None) -> Figure:
        """Residuals against normal quantiles, fitted values and their predecessors; and the fit."""
        from scipy.special import ndtri

        observed, fitted, residual = self._residuals.to_numpy().T
        quantiles = ndtri((np.arange(len(residual)) + 0.5) / len(residual))
        pictures = [
            (quantiles, np.sort(residual), "normal quantile", "standardised residual", 1),
            (fitted, residual, "fitted value", "standardised residual", 0),
            (fitted, observed, "fitted value", "response", 1),
        ]
        if self._successive.size:
            pictures.append((*self._successive, "a place's residual", "its next residual", 0))
        figure, axes = panels(len(pictures), ax)
        for one, (x, y, xlabel, ylabel, slope) in zip(axes, pictures, strict=True):
            one.plot(x, y, ".", color=COLORS[0], markersize=3, alpha=0.4, rasterized=True)
            ends = np.array([x.min(), x.max()])
            one.plot(ends, slope * ends, color=COLORS[1], linewidth=1)
            one.set(xlabel=xlabel, ylabel=ylabel)
        return figure


def serial_pairs(record: Record) -> tuple[np.ndarray, tuple[str, str]]:
    """Successive residuals within a place (2, pairs), and the names of the place and the time."""
    design, frame, given = record.design, record.kept(), record.observations
    nothing = np.zeros((2, 0)), ("", "")
    if given.time is not None:
        unit, time = unit_numbers(frame, given.unit), steps(frame[given.time], given.time)
        names = ":".join(given.unit), given.time
    else:
        curves = [domain for domain in design.domains if not domain.spatial]
        if not curves:
            return nothing
        clock = max(curves, key=lambda domain: _likeness_to_time(record, domain))
        time = clock.read(frame)[:, 0]
        spaces = [domain for domain in design.domains if domain.spatial]
        unit, names = np.zeros(len(frame), dtype=np.intp), ("unit", clock.sources[0].name)
        if design.eliminated:
            factor = design.eliminated[0].factor
            unit, names = factor.codes(frame), (factor.name, names[1])
        elif spaces:
            unit = distinct_rows(spaces[0].read(frame))[1]
            names = (spaces[0].names[0] if spaces[0].graph else "place", names[1])
        elif len(clock.points) * design.layout.groups < len(frame):
            return nothing  # several rows a time, and nothing to say which belong together
    residual = record.fitted[2]
    used = ~np.isnan(residual)
    unit = unit * design.layout.groups + design.groups(frame)
    return np.array(successive_residuals(residual[used], unit[used], time[used])), names


def _likeness_to_time(record: Record, domain: Domain) -> tuple[bool, bool, int]:
    with_space = any(
        domain in term.domains and any(other.spatial for other in term.domains)
        for term in record.design.terms
    )
    return domain.axes[0].kind != "number", with_space, -len(domain.points)


def autocorrelation(pairs: np.ndarray) -> float:
    enough = pairs.shape[1] >= 10 and pairs.std(axis=1).all()
    return float(np.corrcoef(pairs)[0, 1]) if enough else np.nan


def serial_caution(record: Record) -> str:
    """A warning if a place's residuals are correlated enough to matter, else nothing."""
    pairs, (place, time) = serial_pairs(record)
    r = autocorrelation(pairs)
    if not r > max(0.1, 3 / np.sqrt(max(pairs.shape[1], 1))):
        return ""
    remedies = [f"a random intercept, (1 | {place})"] * (not record.design.eliminated)
    if record.estimate.family.linear and record.estimate.rho is None:
        remedies.insert(0, f"ar1=({place!r}, {time!r})")
    remedies = remedies or [f"a larger k in {time}", "a random slope"]
    return (
        f"Residuals within a place have autocorrelation {r:.2f}, so bands and tests are too "
        f"confident. Add {' or '.join(remedies)}."
    )


def make_check(record: Record, seed: int | None) -> Check:
    design, solution = record.design, record.solution
    observed, fitted, residual = record.fitted
    basis = _basis_table(record, np.nan_to_num(residual), np.random.default_rng(seed))

    terms = [term for term in design.terms if not solution.penalty.removed[term.span].all()]
    overall = np.where(solution.edf > 0, solution.coefficients, 0)[: design.layout.width]
    used = ~solution.penalty.removed[: design.layout.width]
    gram = solution.products.gram.dense.sum(axis=0) * np.outer(used, used)
    shares = concurvity(gram, overall, [term.span for term in terms])
    replaceable = pd.Series(shares, [term.label for term in terms], name="concurvity")

    X = pd.DataFrame(design.parametric.matrix(record.kept()), columns=design.parametric.names)
    X = X.loc[:, X.std() > 0]
    correlation = X.corr() if X.shape[1] > 1 else pd.DataFrame()

    advice = [
        f"The residuals have a pattern that {term} is too coarse to follow: raise k in {over}."
        for term, over in basis.index[basis["pvalue"] < 0.01]
    ]
    if (replaceable > 0.9).any():
        advice.append(
            f"Other terms could nearly replace {', '.join(replaceable.index[replaceable > 0.9])}, "
            "so read them with care. Centring a covariate helps where its mean is far from 0."
        )
    strong = np.argwhere(np.triu(np.abs(correlation.to_numpy()) > 0.9, 1))
    advice += [
        f"{X.columns[i]} and {X.columns[j]} have correlation {correlation.iat[i, j]:.2f}: fit "
        "them in separate models."
        for i, j in strong
    ]
    pairs = serial_pairs(record)[0]
    table = pd.DataFrame({"observed": observed, "fitted": fitted, "residual": residual}).dropna()
    advice += filter(None, [serial_caution(record), *record.cautions])
    return Check(
        autocorrelation(pairs), basis, replaceable, correlation, table, pairs, tuple(advice)
    )


def _basis_table(record: Record, residual: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Smooth the residuals with each margin's k doubled, as Wood (2006) advises."""
    finer = {side: _finer(side) for side in {s for t in record.design.terms for s in t.sides}}
    rows = {}
    for term in record.design.terms:
        effects = [e for e in record.effects.all if e.term is term and e.kind == "smooth"]
        columns = sum(len(effect.columns) for effect in effects)
        used = sum(edf(record, effect) for effect in effects)
        for side in term.sides:
            tested = (np.nan, np.nan)
            if (larger := finer[side]) is not None:
                sides = tuple(larger if other is side else other for other in term.sides)
                tested = _pattern(record, replace(term, sides=sides), residual, rng)
            rows[term.label, ", ".join(side.domain.names)] = (side.margin.k, columns, used, *tested)
    index = pd.MultiIndex.from_tuples(list(rows), names=["term", "over"])
    return pd.DataFrame(list(rows.values()), index, ["k", "columns", "edf", "statistic", "pvalue"])


def _finer(side: Side) -> Side | None:
    """The same kind of margin with twice the k; None if the data allow no more."""
    domain, basis = side.domain, side.margin.basis
    k = min(2 * side.margin.k, len(domain.graph.labels if domain.graph else domain.points))
    if k <= side.margin.k:
        return None
    if isinstance(basis, MarkovField):
        margin = Margin.of_areas(basis, k)
    else:
        ends = None
        if isinstance(basis, CubicSplines) and basis.cyclic:
            ends = basis.knots[[0, -1], None] * side.margin.scale + side.margin.centre
        bs = side.bs if side.bs in BASES else None
        margin = Margin.learn(domain.planar(domain.points), bs, k, ends)
    return Side(domain, margin.with_constant() if side.margin.constant else margin, side.bs)


def _pattern(
    record: Record, term: Term, residual: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    design, frame = record.design, record.kept()
    *others, last = term.sides
    by_row = reduce(
        row_product,
        [side.evaluate(side.domain.read(frame)) for side in others],
        design.covariates[term.coefficient].read(frame)[:, None],
    )
    points, group = last.domain.read(frame), design.groups(frame)
    root = 1 / np.sqrt(np.maximum(term.penalties().sum(axis=0), 1))
    blocks = []
    for g in range(design.layout.groups):
        places, place = distinct_rows(points[group == g])
        order = np.argsort(place, kind="stable")
        rows = np.flatnonzero(group == g)[order]
        columns = choose_route((Piece(by_row[rows], last.evaluate(places), 0),), place[order])
        gram = columns.gram(np.ones(len(rows))) * np.outer(root, root)
        blocks.append((gram, root * columns.transposed(residual[rows])))
    return residual_pattern(blocks, float(residual @ residual), np.count_nonzero(residual), rng)
