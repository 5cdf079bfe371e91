"""What the mixed-frequency benchmarks share."""

import numpy as np

from stvcm.basis.margin import Margin
from stvcm.correlation.ar1 import AR1
from stvcm.inference.monte_carlo import simulated_pvalue
from stvcm.mixed_frequency.null import ConstantEffect, replicate

_SPLINE = Margin.learn(np.linspace(0, 1, 200)[:, None])

# Once glibc has freed a large block, it keeps memory instead of asking the system for every
# array, which would slow these long loops.
np.empty(2_000_000)


def pvalues(low, high, name, across, responses, *, n_sim, seed):
    """For each response, what `homogeneity_test` finds for y ~ s(x) + z + w on simulated tables.

    This calls the same array code, but skips the formula, the join and the REML fit, which the
    test does not use and which would take longer than it does. The knots are evenly spaced and
    not at the quantiles of x, which moves a p-value slightly.
    """
    per_period = high["k"].max()
    splines = _SPLINE.evaluate(high[["x"]].to_numpy())
    splines = splines.reshape(-1, per_period, _SPLINE.width).sum(axis=1)[low.index]
    unit, t = np.unique(low["unit"], return_inverse=True)[1], low["t"].to_numpy()
    column = {"z": 0, "w": 1, "rho": None}[name]
    design = np.column_stack([low["z"], low["w"], splines])
    model = ConstantEffect(design, column, unit, t, AR1.link(unit, t), across)
    for y in responses:
        found = replicate(model, np.asarray(y), n_sim=n_sim, seed=seed, progress=False)
        yield {
            key: simulated_pvalue(values[0], values[1:]) for key, values in found.statistics.items()
        } | {"slopes": found}
