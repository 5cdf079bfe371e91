"""From a formula's margins and the fit's keywords to bases on the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stvcm.basis.catalogue import BASES, ONE_VARIABLE, Knots, default_k
from stvcm.basis.margin import Margin
from stvcm.basis.markov import MarkovField, default_rank
from stvcm.basis.protocol import UserBasis
from stvcm.design import traps
from stvcm.design.design import MarginalSmooth
from stvcm.design.domains import Domain
from stvcm.errors import DataError, listing, suggestion
from stvcm.formula import MarginSpec, ParsedFormula, Smooth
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
    ) -> None:
        self.parsed, self.context = parsed, context
        self._built: dict[tuple[MarginSpec, bool], MarginalSmooth] = {}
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
        self.domains = {
            v: Domain.learn(
                v,
                frame,
                context,
                aliases,
                lonlat if v in coordinates else None,
                adjacency if v in areas else None,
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
        if lonlat is None:
            for smooth in parsed.smooths:
                traps.warn_of_split_degrees(smooth, self.domains)

    def _check_basis(self, smooth: Smooth, spec: MarginSpec, adjacency: Any) -> None:
        if spec.bs is not None and spec.bs not in BASES and not callable(self.context.get(spec.bs)):
            raise self.parsed.error(
                f"bs={spec.bs!r} is not known: use one of {listing(BASES)}, or the name of a class "
                f"of your own (see stvcm.Basis).{suggestion(spec.bs, BASES)}",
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
        for key, value in knots.items():
            given = tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)
            if tuple(sorted(given)) not in known or known[tuple(sorted(given))][0].graph:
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
        if domain.graph is not None:
            return min(spec.k or default_rank(len(domain.graph.labels)), len(domain.graph.labels))
        knots = self.knots.get(domain)
        given = len(knots) if isinstance(knots, np.ndarray) and len(knots) > 2 else None
        return min(spec.k or given or default_k(*domain.points.shape), len(domain.points))

    def get(self, smooth: Smooth, spec: MarginSpec) -> MarginalSmooth:
        if (spec, False) not in self._built:
            domain = self.domains[spec.variables]
            try:
                margin = self._margin(domain, spec)
            except DataError as error:
                within = f" in {', '.join(domain.names)}" if len(smooth.margins) > 1 else ""
                raise DataError(f"{smooth.label} cannot be built{within}: {error}") from None
            bs = spec.bs or "radial"
            self._built[spec, False] = MarginalSmooth(domain, margin, bs)
            self._built[spec, True] = MarginalSmooth(domain, margin.with_constant(), bs)
        return self._built[spec, smooth.kind == "te"]

    def _margin(self, domain: Domain, spec: MarginSpec) -> Margin:
        if domain.graph is not None:
            observed = np.isin(np.arange(len(domain.graph.labels)), domain.points)
            return Margin.of_areas(MarkovField(domain.graph.edges, observed), spec.k)
        points, width = domain.planar(domain.points), self.width(spec)
        what = f"a basis of {width:,} columns at {len(points):,} distinct values"
        check_memory(32 * len(points) * width, what, "Lower k, or round the variables.")
        if spec.bs is None or spec.bs in BASES:
            return Margin.learn(points, spec.bs, spec.k, self.knots.get(domain))
        if domain in self.knots:
            raise DataError("a basis of your own places its own knots. Leave it out of knots=.")
        k = spec.k or default_k(*points.shape)
        return Margin.of_user(UserBasis.build(spec.bs, self.context[spec.bs], points, k))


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
