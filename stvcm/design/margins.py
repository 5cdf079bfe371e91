"""From a formula's margins and the fit's keywords to bases on the data."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from stvcm.basis.catalogue import BASES, ONE_VARIABLE, SHRINKAGE, Knots, default_k
from stvcm.basis.margin import Margin
from stvcm.basis.markov import MarkovField, default_rank
from stvcm.basis.mgcv import Norms, Role, mgcv_margin, norms_of
from stvcm.basis.protocol import UserBasis
from stvcm.design import traps
from stvcm.design.domains import Domain
from stvcm.design.terms import MarginalSmooth
from stvcm.errors import DataError, listing, suggestion
from stvcm.formula import MarginSpec, ParsedFormula, Smooth
from stvcm.formula.smooths import OF_LEVELS
from stvcm.inputs.columns import distinct_rows
from stvcm.inputs.limits import check_count, check_memory


class MarginalSmooths:
    """Learns the domains at once, and each basis only when asked: sizes are checked in between."""

    def __init__(
        self,
        parsed: ParsedFormula,
        frame: pd.DataFrame,
        context: Mapping[str, Any],
        aliases: Mapping[str, str],
        lonlat: bool | None,
        knots: Mapping[Any, Any] | None,
        adjacency: Any,
        select: bool = False,
    ) -> None:
        self.parsed, self.frame, self.context, self.select = parsed, frame, context, select
        self._built: dict[Any, MarginalSmooth] = {}
        self._centred: dict[Any, Margin] = {}
        self._norms: dict[MarginalSmooth, Norms] = {}
        margins = [(smooth, spec) for smooth in parsed.smooths for spec in smooth.margins]
        for smooth, spec in margins:
            self._check_basis(smooth, spec, adjacency)
        areas = {spec.variables for _, spec in margins if spec.bs == "mrf"}
        if adjacency is not None and not areas:
            raise DataError('adjacency= is given, but no smooth uses it. Add s(area, bs="mrf").')
        for smooth, spec in margins:
            if spec.variables in areas and spec.bs != "mrf":
                message = f'{spec.variables[0]} holds areas, so this smooth needs bs="mrf" too.'
                raise parsed.error(message, smooth.span)

        factors = {spec.variables for _, spec in margins if spec.bs == "levels"}
        variables = list(dict.fromkeys(spec.variables for _, spec in margins))
        pairs = [pair for pair in variables if len(pair) == 2]
        coordinates = [pair for pair in pairs if set(pair) == set(aliases)] or pairs
        if lonlat and len(coordinates) != 1:
            remedy = "Write them as s(x, y) and name them in coords=."
            if not pairs:
                named = ("x", "y") if aliases else ("lon", "lat")
                remedy = f"They must share a margin: {traps.one_margin(*named)}."
            raise DataError(
                "Degrees (from lonlat=True, or a geometry) need exactly one pair of coordinates, "
                f"as in s(lon, lat), and the formula has {len(pairs)}. {remedy}"
            )
        unasked = False if parsed.mgcv else None  # mgcv takes degrees as they are
        self.domains = {
            v: Domain.learn(
                v,
                frame,
                context,
                aliases,
                lonlat if v in coordinates and lonlat is not None else unasked,
                adjacency if v in areas else None,
                v in factors,
            )
            for v in variables
        }
        self.knots = self._read_knots({} if knots is None else knots)

        for spec in dict.fromkeys(spec for _, spec in margins):
            domain = self.domains[spec.variables]
            if spec.bs == "cc" and not isinstance(self.knots.get(domain), np.ndarray):
                traps.warn_of_tied_ends(domain)
            declared = spec.variables in coordinates and (aliases or lonlat is not None)
            if len(spec.variables) > 1 and spec.bs in (None, *BASES) and not declared:
                traps.warn_of_unequal_ranges(domain)
        if parsed.mgcv:
            traps.warn_of_repeated_curves(parsed)
        elif lonlat is None:
            for smooth in parsed.smooths:
                traps.warn_of_split_degrees(smooth, self.domains)

    def _check_basis(self, smooth: Smooth, spec: MarginSpec, adjacency: Any) -> None:
        if spec.bs == "levels" and smooth.of_levels:
            return
        if spec.bs is not None and spec.bs not in BASES and not callable(self.context.get(spec.bs)):
            raise self.parsed.error(
                f"bs={spec.bs!r} is not known: use one of {listing((*BASES, *OF_LEVELS), 20)}, "
                "or the name of a class of your own (see stvcm.Basis)."
                f"{suggestion(spec.bs, set(BASES) - set(SHRINKAGE))}",
                self.parsed.span_of(spec.bs, within=smooth.span),
            )
        if spec.bs in ONE_VARIABLE and len(spec.variables) > 1:
            message = f'bs="{spec.bs}" smooths one variable. For several use "tp" or "matern".'
            raise self.parsed.error(message, smooth.span)
        if spec.bs == "mrf" and adjacency is None:
            message = 'bs="mrf" needs to know which areas touch: pass adjacency=.'
            raise self.parsed.error(message, smooth.span)

    def _read_knots(self, knots: Mapping[Any, Any]) -> dict[Domain, Knots]:
        if not isinstance(knots, Mapping):
            raise ValueError('knots= takes a dict, as in knots={"t": [...], ("x", "y"): array}.')
        known: dict[tuple[str, ...], tuple[Domain, tuple[str, ...]]] = {}
        for domain in self.domains.values():
            for names in (tuple(source.name for source in domain.sources), domain.names):
                known[tuple(sorted(names))] = domain, names
        found: dict[Domain, Knots] = {}
        for key, value in _joined(knots, known).items():
            given = tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)
            if tuple(sorted(given)) not in known or not known[tuple(sorted(given))][0].axes:
                keys = [
                    d.names if d.spatial else d.names[0] for d in self.domains.values() if d.axes
                ]
                raise DataError(
                    f"knots= has the key {key!r}, and no smooth has knots in that. "
                    f"The keys that this formula takes are: {listing(keys) or 'none'}."
                )
            domain, names = known[tuple(sorted(given))]
            found[domain] = (
                value if isinstance(value, str) else _points(domain, given, names, value)
            )
        return found

    def width(self, spec: MarginSpec) -> int:
        """About how many columns a margin will have."""
        domain = self.domains[spec.variables]
        if domain.levels is not None:
            return len(domain.labels)
        if domain.graph is not None:
            return min(spec.k or default_rank(len(domain.graph.labels)), len(domain.graph.labels))
        knots = self.knots.get(domain)
        given = len(knots) if isinstance(knots, np.ndarray) and len(knots) > 2 else None
        return min(spec.k or given or default_k(*domain.points.shape), len(domain.points))

    def pool(self, smooth: Smooth, spec: MarginSpec) -> tuple[Domain, ...]:
        """The domains whose values place a margin's basis: those of all smooths with its id."""
        name, position = smooth.smoothing.id, smooth.margins.index(spec)
        linked = [s for s in self.parsed.smooths if name is not None and s.smoothing.id == name]
        domains = [self.domains[s.margins[position].variables] for s in linked]
        own = self.domains[spec.variables]
        return tuple(domains) if len(set(domains)) > 1 and own.axes else (own,)

    def get(self, smooth: Smooth, spec: MarginSpec, centred: bool | None = None) -> MarginalSmooth:
        """By default the margins of te() keep their constant, and all others are centred."""
        tensor = len(smooth.margins) > 1 or smooth.kind == "ti"
        use = "levels" if smooth.of_levels else "tensor" if tensor else "alone"
        centred = (use, smooth.kind) != ("tensor", "te") if centred is None else centred
        role = Role(centred, use if self.parsed.mgcv else "")  # ours serve every use
        key = spec, self.pool(smooth, spec), role, smooth.of_levels if spec.bs == "levels" else None
        if key not in self._built:
            try:
                self._built[key] = self._marginal(*key)
            except DataError as error:
                names = ", ".join(self.domains[spec.variables].names)
                within = f" in {names}" if len(smooth.margins) > 1 else ""
                raise DataError(f"{smooth.label} cannot be built{within}: {error}") from None
        return self._built[key]

    def norms(self, marginal: MarginalSmooth, pool: tuple[Domain, ...]) -> Norms:
        """With a value for every row."""
        points, number = self._rows(pool)
        own = self._norms.get(marginal) or norms_of(marginal.margin, marginal.bs, points)
        return own._replace(rows=own.rows[number])

    def _rows(self, pool: tuple[Domain, ...]) -> tuple[np.ndarray, np.ndarray]:
        return distinct_rows(np.vstack([d.planar(d.read(self.frame)) for d in pool]))

    def _marginal(
        self, spec: MarginSpec, pool: tuple[Domain, ...], role: Role, of_levels: str | None
    ) -> MarginalSmooth:
        domain, bs = self.domains[spec.variables], spec.bs or "radial"
        if of_levels is not None:
            count = len(domain.labels)
            if count == 1:
                raise DataError(f"it has only the level {domain.labels[0]!r}. Write a plain s().")
            check_memory(8 * count**2, f"a factor of {count:,} levels", "Merge some.")
            columns = np.eye(count) if of_levels == "fs" else helmert(count).T
            return MarginalSmooth(domain, Margin.of_levels(columns), of_levels)
        if domain.graph is None:
            rows, width = len(domain.points), self.width(spec)
            what = f"a basis of {width:,} columns at {rows:,} distinct values"
            check_memory(32 * rows * width, what, "Lower k, or round the variables.")
        if self.parsed.mgcv and domain.graph is None and bs in BASES:
            points, number = self._rows(pool)
            knots, counts = self.knots.get(pool[0]), np.bincount(number)
            margin, norms = mgcv_margin(points, counts, bs, spec.k, knots, spec.m, role)
            means = None if role.centred else counts @ margin.evaluate(points) / len(number)
            self._norms[marginal := MarginalSmooth(domain, margin, bs, means)] = norms
            return marginal
        if (spec, pool) not in self._centred:
            self._centred[spec, pool] = self._margin(spec, pool)
        margin = self._centred[spec, pool]
        return MarginalSmooth(domain, margin if role.centred else margin.with_constant(), bs)

    def _margin(self, spec: MarginSpec, pool: tuple[Domain, ...]) -> Margin:
        domain = pool[0]
        if domain.graph is not None:
            observed = np.isin(np.arange(len(domain.labels)), domain.points)
            return Margin.of_areas(MarkovField(domain.graph.edges, observed), spec.k)
        points = domain.planar(domain.points) if len(pool) == 1 else self._rows(pool)[0]
        if spec.bs is None or spec.bs in BASES:
            return Margin.learn(points, spec.bs, spec.k, self.knots.get(domain), spec.m)
        if domain in self.knots:
            raise DataError("a basis of your own places its own knots. Leave it out of knots=.")
        k = spec.k or default_k(*points.shape)
        return Margin.of_user(UserBasis.build(spec.bs, self.context[spec.bs], points, k))


def _joined(knots: Mapping[Any, Any], known: Collection[tuple[str, ...]]) -> dict[Any, Any]:
    """mgcv gives the knots of s(x, y) as a list for x and one for y: make them one array."""
    joined = dict(knots)
    for names in known:
        apart = len(names) > 1 and all(n in joined and (n,) not in known for n in names)
        if apart and len({np.shape(joined[n]) for n in names}) == 1:
            joined[names] = {name: np.asarray(joined.pop(name)) for name in names}
    return joined


def _points(
    domain: Domain, given: tuple[str, ...], names: tuple[str, ...], value: Any
) -> np.ndarray:
    """A user's knots as sorted planar points."""
    table = pd.DataFrame(value)
    if set(given) <= set(table.columns):
        table = table[list(given)]
    what = f"The knots for {', '.join(given)}"
    check_count(len(table), "knots", f"knots= for {', '.join(given)}", "Give fewer.")
    if table.shape[1] != len(given):
        raise DataError(
            f"{what} need one row a knot and {len(given)} column(s), but have shape {table.shape}."
        )
    points = np.column_stack(
        [
            axis.encode(table.iloc[:, given.index(n)])
            for n, axis in zip(names, domain.axes, strict=True)
        ]
    )
    if np.isnan(points).any():
        raise DataError(f"{what} have missing values. Remove those.")
    distinct, _ = distinct_rows(points)
    if len(distinct) < len(points):
        raise DataError(f"{what} repeat a value. Give each knot once.")
    if (points.min(0) >= domain.points.max(0)).any() or (
        points.max(0) <= domain.points.min(0)
    ).any():
        raise DataError(f"{what} all lie outside the data's range. Give them in the data's units.")
    return domain.planar(distinct)
