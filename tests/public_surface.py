"""Describe everything public: names, members and signatures, secondary results included."""

import inspect

import release_cases
import secondary_cases

import stvcm
from stvcm.estimator import Regressor


def signature(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(kind):
    """The signature of each method that the package defines; None for any other member."""
    found = {}
    for owner in reversed(kind.__mro__):
        if owner.__module__.startswith("stvcm"):
            for name in [*inspect.get_annotations(owner), *vars(owner)]:
                if not name.startswith("_"):
                    value = getattr(kind, name, None)
                    found[name] = signature(value) if inspect.isroutine(value) else None
    return found


def secondary_classes():
    """The classes that users meet only as results, by the call that returns each."""
    fit, local = secondary_cases.panel_fit(), secondary_cases.local_fit()
    results = {name: make() for name, make in secondary_cases.RESULTS.items()}
    results |= {
        "significant": fit.significant("income"),
        "summary": fit.summary(),
        "mixed_model": fit.mixed_model(),
        "global_fit": local.global_fit,
        "posterior": fit.posterior(),
        "model": fit.model,
        **{name: release_cases.RESULTS[name]() for name in ("placebo", "local", "local-kernel")},
    }
    return {name: type(r) for name, r in results.items() if not isinstance(r, stvcm.Fit)}


def surface():
    public = {name: getattr(stvcm, name) for name in stvcm.__all__ if name != "datasets"}
    public |= {f"datasets.{n}": getattr(stvcm.datasets, n) for n in stvcm.datasets.__all__}
    public |= {"estimator.Regressor": Regressor, **secondary_classes()}
    found = {}
    for name, value in public.items():
        if not inspect.isclass(value):
            found[name] = signature(value)
            continue
        built_by_users = value in (stvcm.BayesPriors, stvcm.Correlation, Regressor)
        found[name] = signature(value) if built_by_users else None
        found |= {f"{name}.{member}": spec for member, spec in members(value).items()}
    return found
