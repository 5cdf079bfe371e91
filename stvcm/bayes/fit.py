"""The entry point: table and map in, posterior out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from numbers import Integral
from typing import Any

from stvcm.bayes import checks, sizes
from stvcm.bayes.counts import read_counts
from stvcm.bayes.draws import Draws
from stvcm.bayes.priors import BayesPriors, read_model, read_priors
from stvcm.bayes.result import BayesFit
from stvcm.errors import check_choice, warn
from stvcm.runtime import Progress

_DRAWS = 2000
_MOST_DOUBLINGS = 5


def fit_bayes(
    formula: str,
    data: Any,
    *,
    area: str,
    time: str | None = None,
    adjacency: Any,
    expected: str | None = None,
    population: str | None = None,
    model: str | int = "semiparametric",
    select: bool = True,
    overdispersion: bool = True,
    priors: BayesPriors | str = "default",
    truncation: int = 15,
    draws: int | None = None,
    tune: int = 1000,
    thin: int = 1,
    chains: int = 2,
    seed: int | None = 0,
    coords: Sequence[str] | None = None,
    lonlat: bool | None = None,
    missing: str = "drop",
    unobserved: str = "estimate",
    progress: bool | None = None,
    executor: Executor | None = None,
    context: Mapping[str, Any] | None = None,
) -> BayesFit:
    """Find which covariates of areal counts matter, and whether they vary in space or time.

    The counts are Poisson. Each coefficient is a fixed effect, plus a spatial effect that clusters
    the areas, plus a random walk in time, and the posterior says which of these it needs (Cai et
    al. 2013). The first call compiles the sampler, which is then kept on disk.

    Parameters
    ----------
    formula
        ``"count ~ covariates"``, without smooths. Each column of the design is selected alone.
    data
        A table with at most one row for each area and time.
    area, time
        The columns that hold them. With one time, or without `time`, the model is purely spatial.
    adjacency
        An edge list, a dict of neighbours, a labelled square matrix or a libpysal graph.
    expected, population
        One of the two: the column of expected counts, or of populations from which they are
        computed with the overall rate.
    model
        "semiparametric", or one of the paper's comparison models, which select nothing:
        "convolution", "mcar", "dynamic" and "dirichlet". Its numbers, 5 and 1 to 4, work too.
    select
        False keeps every effect of every covariate.
    overdispersion
        Gives the intercept normal effects for each area and for each area-time, some of them
        smooth over the map. Without them, whatever the covariates leave unexplained can pass for a
        varying coefficient. False is the paper's model, and warns if the counts need them.
    priors
        "default", "paper" or a `BayesPriors`.
    truncation
        The most clusters that a spatial effect can have.
    draws, tune, thin
        Each chain discards `tune` iterations, then keeps `draws` of them, one in every `thin`.
        By default it keeps 2,000, and the run and `thin` are doubled until the diagnostics pass,
        five times at most. Given `draws`, the run has that length.
    chains
        They start in turn with every effect in and every effect out, and run in parallel threads.
    seed
        The same seed gives the same draws, however the chains are shared among workers.
    coords, lonlat
        Two columns that place the areas on maps, and whether they are degrees. The model itself
        uses only `adjacency`.
    missing
        "drop" leaves out incomplete rows with a warning; "raise" refuses them.
    unobserved
        "estimate" keeps areas without data on the map, and gives a risk to every area and time
        that lacks a count. "drop" does neither.
    progress
        Whether to show a bar. By default it shows for long runs, in terminals and notebooks.
    executor
        Runs the chains in place of the threads.
    context
        Names that the formula may use besides the columns. By default, the caller's.

    Returns
    -------
    BayesFit
        If the chains have not converged, it comes with a `stvcm.ModelWarning`.

    Examples
    --------
    >>> from stvcm.datasets import simulate_counts
    >>> data, edges = simulate_counts(seed=1)
    >>> post = fit_bayes("cases ~ x2 + x3 + x4 + x5", data, area="county", time="year",
    ...                  adjacency=edges, expected="expected", draws=500, tune=300)
    >>> post.scenario_probabilities().idxmax(axis="columns").tolist()
    ['both', 'spatial', 'temporal', 'none']
    """
    model, priors = read_model(model), read_priors(priors)
    check_choice("select", select, (True, False))
    check_choice("overdispersion", overdispersion, (True, False))
    check_choice("unobserved", unobserved, ("estimate", "drop"))
    truncation, chains = _whole("truncation", truncation, 2), _whole("chains", chains, 1)
    tune, thin = _whole("tune", tune, 0), _whole("thin", thin, 1)
    most_thin = thin * 2**_MOST_DOUBLINGS if draws is None else thin
    draws = _whole("draws", _DRAWS if draws is None else draws, 20)
    sizes.check_settings(draws, tune, thin, chains, truncation)
    counts = read_counts(
        formula,
        data,
        area=area,
        time=time,
        adjacency=adjacency,
        expected=expected,
        population=population,
        standardize=priors.standardize,
        coords=coords,
        lonlat=lonlat,
        missing=missing,
        unobserved=unobserved,
        context=context,
    )
    sizes.check_size(counts, model, draws, chains, truncation)
    from stvcm.bayes.sampler.chains import Chains

    running = Chains(
        counts,
        model,
        priors,
        select=select,
        overdispersion=overdispersion,
        truncation=truncation,
        chains=chains,
        seed=seed,
        executor=executor,
    )
    running.compile(progress)
    gaussian = model not in ("dirichlet", "semiparametric")
    with Progress(chains * (tune + draws * thin), "Sampling", progress) as bar:
        running.tune(tune, bar)
        kept = Draws.from_trace(running.sample(draws, thin, bar), counts, gaussian)
    mixing = checks.mixing_table(counts, kept)
    while thin < most_thin and checks.mixing_problems(counts, kept, mixing):
        with Progress(chains * draws * thin, "Not yet converged: sampling on", progress) as bar:
            thin *= 2
            later = Draws.from_trace(running.sample(draws // 2, thin, bar), counts, gaussian)
        kept = kept.followed_by(later)
        mixing = checks.mixing_table(counts, kept)

    result = BayesFit(
        formula=formula,
        model=model,
        select=select and model == "semiparametric",
        priors=priors,
        truncation=truncation,
        tune=tune,
        thin=thin,
        _counts=counts,
        _draws=kept,
        _mixing=mixing,
        overdispersion=overdispersion,
    )
    for note in filter(None, result._warnings):
        warn(note)
    return result


def _whole(argument: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{argument}={value!r} must be a whole number, at least {least}.")
    return int(value)
