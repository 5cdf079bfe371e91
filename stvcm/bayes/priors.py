"""The priors of the Bayesian models, and the models' names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from stvcm.errors import check_choice

MODELS = ("convolution", "mcar", "dynamic", "dirichlet", "semiparametric")  # the paper's 1 to 5
SCENARIOS = ("none", "fixed", "spatial", "temporal", "both")
EFFECTS = ("fixed", "spatial", "temporal")
# HAS[scenario, effect]
HAS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])

_GAMMA = "(shape, rate), both positive"


@dataclass(frozen=True, kw_only=True)
class BayesPriors:
    """Priors for `stvcm.fit_bayes`.

    Each pair is the shape and rate of a gamma prior on a precision. An effect with the pair
    (a, b) is Student's t with 2a degrees of freedom and scale sqrt(b / a), in log relative risk
    per standard deviation of its covariate.

    Parameters
    ----------
    intercept, fixed
        For the intercept (scale 5), and for each other fixed effect (scale 0.5).
    spatial
        For the atoms of a spatial effect, and for the other models' area effects (scale 0.22).
    temporal
        For one step of a random walk (scale 0.07).
    overdispersion
        For each of the two area-time effects (scale 0.03).
    weights
        For the CAR fields behind the stick-breaking weights (scale 2).
    concentration
        Shape, rate and upper bound of a truncated gamma prior on the concentration M.
        The default is uniform on (0, 10). With a positive rate, the bound may be infinite.
    link
        The Aranda-Ordaz parameter is uniform on (0, `link`). Near 0 the link is the logit.
    pivot
        A varying coefficient turns about some value of its covariate. This is the scale, in the
        covariate's standard deviations, of a t prior on how far that lies from its mean. It is used
        only with `standardize`, in the semiparametric model with overdispersion.
    inclusion
        Prior probabilities that a covariate has an effect and, if it has, that the effect varies
        over space and over time.
    standardize
        Whether the model is put on centred and scaled covariates. Results are always reported on
        the covariates' own scale.

    Examples
    --------
    >>> BayesPriors(inclusion=(0.5, 0.2, 0.2)).inclusion
    (0.5, 0.2, 0.2)
    >>> BayesPriors.paper().spatial
    (0.005, 0.005)
    """

    intercept: tuple[float, float] = (2.0, 50.0)
    fixed: tuple[float, float] = (2.0, 0.5)
    spatial: tuple[float, float] = (1.0, 0.05)
    temporal: tuple[float, float] = (1.0, 0.005)
    overdispersion: tuple[float, float] = (1.0, 0.001)
    weights: tuple[float, float] = (1.0, 4.0)
    concentration: tuple[float, float, float] = (1.0, 0.0, 10.0)
    link: float = 0.5
    pivot: float = 0.1
    inclusion: tuple[float, float, float] = (0.5, 0.5, 0.5)
    standardize: bool = True

    def __post_init__(self) -> None:
        for name in ("intercept", "fixed", "spatial", "temporal", "overdispersion", "weights"):
            self._check(name, (2,), lambda v: ((v > 0) & (v < np.inf)).all(), _GAMMA)
        self._check(
            "concentration",
            (3,),
            lambda v: (v > 0)[::2].all() and v[1] >= 0 and np.isfinite(v[: 2 if v[1] else 3]).all(),
            "(shape, rate, upper bound), all positive; the rate may be 0 or the bound infinite, "
            "but not both",
        )
        self._check("link", (), lambda v: 0 < v <= 1, "a number above 0 and at most 1")
        self._check("pivot", (), lambda v: 0 <= v < np.inf, "a number, 0 or more")
        self._check(
            "inclusion",
            (3,),
            lambda v: (v > 0).all() and (v < 1).all(),
            "three probabilities strictly between 0 and 1 (select=False keeps every effect)",
        )
        check_choice("standardize", self.standardize, (True, False))

    def _check(self, name: str, shape: tuple[int, ...], valid: Any, wanted: str) -> None:
        given = getattr(self, name)
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != shape or not valid(values):
            raise ValueError(f"{name}={given!r} is not a usable prior: give {wanted}.")
        object.__setattr__(self, name, tuple(values.tolist()) if shape else float(values))

    @classmethod
    def paper(cls) -> BayesPriors:
        """The vague priors of Cai et al. (2013, section 5), on covariates as they are given."""
        vague = (0.005, 0.005)
        return cls(
            intercept=vague,
            fixed=vague,
            spatial=vague,
            temporal=vague,
            weights=vague,
            standardize=False,
        )


def read_priors(priors: BayesPriors | str) -> BayesPriors:
    """The priors that an argument names."""
    if isinstance(priors, BayesPriors):
        return priors
    if not isinstance(priors, str):
        raise TypeError(
            f"priors={priors!r} is not understood: give 'default', 'paper' or, for example, "
            "stvcm.BayesPriors(spatial=(1, 0.05))."
        )
    check_choice("priors", priors, ("default", "paper"))
    return BayesPriors.paper() if priors == "paper" else BayesPriors()


def read_model(model: str | int) -> str:
    """The name of a model that is given by name or by its number in the paper."""
    model = int(model) if isinstance(model, np.integer) else model
    check_choice("model", model, (*MODELS, 1, 2, 3, 4, 5))
    return MODELS[model - 1] if isinstance(model, int) else model


def scenario_prior(priors: BayesPriors, times: int) -> np.ndarray:
    """The prior probabilities of the five scenarios: equation 6 of the paper."""
    effect, space, time = priors.inclusion
    time *= times > 1
    given = np.outer([1 - time, time], [1 - space, space]).ravel()
    return np.array([1 - effect, *(effect * given)])
