"""Bring the manifest of an older file up to the current format, one version at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from stvcm.storage.scalars import Node

Manifest = dict[str, Any]


class Rewrite:
    """Copies a manifest's objects in order, so that a migration can replace some and add others."""

    def __init__(self) -> None:
        self.objects: list[Node] = []

    def apply(
        self, manifest: Manifest, changes: Mapping[str, Callable[[Rewrite, Node], Any]]
    ) -> Manifest:
        """`changes` maps a tag to a function from its fields to the value that replaces it."""
        moved: list[Any] = []

        def relinked(value: Any) -> Any:
            if isinstance(value, dict):
                is_reference = value.keys() == {"ref"}
                return (
                    moved[value["ref"]]
                    if is_reference
                    else {k: relinked(v) for k, v in value.items()}
                )
            return [relinked(item) for item in value] if isinstance(value, list) else value

        for node in map(relinked, manifest["objects"]):
            change = changes.get(node.get("tag"))
            moved.append(change(self, node["fields"]) if change else self.add(node))
        return manifest | {"objects": self.objects, "root": relinked(manifest["root"])}

    def add(self, node: Node) -> Node:
        self.objects.append(node)
        return {"ref": len(self.objects) - 1}

    def instance(self, tag: str, fields: Node) -> Node:
        return self.add({"type": "class", "tag": tag, "fields": fields})

    def held(self, fields: Node) -> Node:
        """Keep the fields of a class that is gone, until the object that held it takes them."""
        return self.add({"type": "dict", "items": [list(pair) for pair in fields.items()]})

    def fields(self, reference: Node) -> Node:
        node = self.objects[reference["ref"]]
        return dict(node["fields"] if "fields" in node else node["items"])


def _renamed(tag: str, **names: str) -> Callable[[Rewrite, Node], Node]:
    return lambda new, fields: new.instance(tag, {names.get(k, k): v for k, v in fields.items()})


def _family(new: Rewrite, fields: Node) -> Node:
    return new.add({"type": "class", "tag": "Family", "state": new.held(fields)})


def _record(new: Rewrite, fields: Node) -> Node:
    """Version 1 kept the design inside Observations, and the solution inside an Estimate."""
    given, estimate = new.fields(fields.pop("observations")), new.fields(fields.pop("estimate"))
    design, family = new.fields(given["design"]), estimate["family"]
    response = {"source": design["response"], "family": family}
    response |= {"labels": given["labels"], "weights": given["weights"]}
    solution = new.fields(estimate["solution"]) | {"family": family, "rho": estimate["rho"]}
    keys = {"unit": given["unit"], "time": given["time"], "step": None}
    fields["design"] = new.instance(
        "Design", design | {"response": new.instance("Response", response)}
    )
    fields["solution"] = new.instance("Solution", solution)
    fields["ar1"] = None if given["time"] is None else new.instance("SerialKeys", keys)
    return new.instance("Record", fields)


def _panel_smooth(new: Rewrite, fields: Node) -> Node:
    """Version 1 had smooths of one variable."""
    reading = {name: fields.pop(name) for name in ("variable", "margin", "quantiles")}
    fields["penalties"] = new.fields(reading["margin"])["precision"]
    readings = new.add({"type": "tuple", "items": [new.instance("PanelReading", reading)]})
    return new.instance("PanelSmooth", fields | {"readings": readings})


def _from_version_1(manifest: Manifest) -> Manifest:
    return Rewrite().apply(
        manifest,
        {
            "Design": Rewrite.held,
            "Estimate": Rewrite.held,
            "Family": _family,
            "Fit": _renamed("Fit", _record="_model"),
            "Observations": Rewrite.held,
            "PanelCalendar": _renamed("PanelCalendar", steps="numbers"),
            "PanelRows": _renamed("PanelRows", step="period"),
            "PanelSmooth": _panel_smooth,
            "Record": _record,
            "Term": _renamed("Term", sides="marginals"),
        },
    )


def _covariance(new: Rewrite, fields: Node) -> Node:
    """Version 2 held a field's semivariance at distance 1, its log range, and the variances of the
    passing parts' shocks. Rho was the tanh of an angle."""
    old = new.fields(fields["values"])
    values: dict[str, float] = {}
    rho = math.tanh(old.get("angle", 0))
    for name, value in old.items():
        part, _, kind = name.partition("_")
        if kind == "field":
            value /= -math.expm1(-math.exp(-old[f"{part}_range"]))
        if name in ("passing_field", "passing_own", "common"):
            value /= 1 - rho**2
        values |= (
            {"rho": rho}
            if name == "angle"
            else {name: math.exp(value) if kind == "range" else value}
        )
    return new.instance("Covariance", fields | {"values": new.held(values)})


def _errors(new: Rewrite, fields: Node) -> Node:
    return new.instance("FittedErrors", {k: v for k, v in fields.items() if k != "left"})


def _solution(new: Rewrite, fields: Node) -> Node:
    """Version 2 kept the rho of ar1= apart, and a negative binomial's 1 / theta also as noise."""
    if (rho := fields.pop("rho", None)) is not None:
        values = new.held({"passing_own": 1.0, "rho": rho})
        covariance = new.instance("Covariance", {"values": values})
        fields["errors"] = new.instance("FittedErrors", {"covariance": covariance})
    elif (
        fields.get("errors")
        and new.fields(new.objects[fields["family"]["ref"]]["state"])["estimate_shape"]
    ):
        values = new.fields(new.fields(fields["errors"])["covariance"])["values"]
        items = new.objects[values["ref"]]["items"]
        items[:] = [pair for pair in items if pair[0] != "noise"]
    return new.instance("Solution", fields)


def _from_version_2(manifest: Manifest) -> Manifest:
    changes = {"Covariance": _covariance, "FittedErrors": _errors, "Solution": _solution}
    return Rewrite().apply(manifest, changes)


# MIGRATIONS[v] turns the manifest of format v into that of format v + 1.
MIGRATIONS: dict[int, Callable[[Manifest], Manifest]] = {1: _from_version_1, 2: _from_version_2}
