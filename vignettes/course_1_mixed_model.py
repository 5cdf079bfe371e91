# %% [markdown]
# # 1. A penalized spline is a mixed model
#
# Everything in stvcm rests on one fact: fitting a smooth curve is the same calculation as
# predicting random effects. Here we do that calculation by hand, for the prices of 211 Baltimore
# houses against their age, and compare it with stvcm and with statsmodels.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

import stvcm

houses = stvcm.datasets.load_baltimore().sort_values("age")
fit = stvcm.fit("log(price) ~ s(age, k=10)", houses)
model = fit.mixed_model()
age, y, X, Z = houses["age"], model.y, model.X, model.Z["s(age)"]
print(model)

# %% [markdown]
# To keep the algebra plain, this part takes the errors to be independent, and so tests nothing.
# Those of nearby houses are not, and the later parts allow for it.
#
# ## Two kinds of column
#
# A spline on 10 knots is a sum of 10 functions, $f = Xb + Zu$. The two in $X$ make a straight
# line. The eight in $Z$ bend it, and are scaled so that the curve's roughness, $\int f''^2$, is
# proportional to $u'u$. That is why the wigglier columns are smaller: a wiggle of the same height
# costs more.

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
parts = {"The 2 columns of X: unpenalized": X, "The 8 columns of Z: penalized": Z}
for ax, (title, columns) in zip(axes, parts.items(), strict=True):
    ax.plot(age, columns, ".-", markersize=3, linewidth=1)
    ax.set(title=title, xlabel="age of the house, in years", ylabel="value of the column")
plt.show()

# %% [markdown]
# ## Penalized least squares
#
# Minimise $\|y - Xb - Zu\|^2 + \lambda\,u'u$. That is a ridge regression on $C = [X, Z]$ which
# spares $X$. The trace of its hat matrix, the effective degrees of freedom (edf), falls from 10
# to 2 as $\lambda$ grows.

# %%
C = np.hstack([X, Z])
penalized = np.r_[np.zeros(X.shape[1]), np.ones(Z.shape[1])]


def ridge(penalty):
    """The fitted curve, and its edf."""
    hat = C @ np.linalg.solve(C.T @ C + np.diag(penalty * penalized), C.T)
    return hat @ y, np.trace(hat)


figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(age, y, ".", color="0.7")
for penalty in [1e-5, 1, 1e4]:
    curve, edf = ridge(penalty)
    ax.plot(age, curve, label=f"λ = {penalty:g}, edf {edf:.1f}")
ax.set(title="A larger penalty gives a straighter curve", xlabel="age", ylabel="log(price)")
ax.legend()
plt.show()

# %% [markdown]
# ## The same thing as a mixed model
#
# Now suppose that $u \sim N(0, \sigma_u^2 I)$, and the errors are $N(0, \sigma^2 I)$. The best
# predictor of $u$ is that very ridge estimate, with $\lambda = \sigma^2 / \sigma_u^2$. So choosing
# the smoothness means estimating a variance, and for that there is a standard method, REML.
#
# The response has covariance $\sigma^2 V$, where $V = I + ZZ'/\lambda$. With $r$ the residuals of
# generalised least squares on the $p$ columns of $X$, REML minimises
#
# $$(n - p) \log r'V^{-1}r + \log|V| + \log|X'V^{-1}X|.$$


# %%
def reml(log_penalty):
    """The criterion, and the error variance that goes with it."""
    V = np.eye(len(y)) + Z @ Z.T / np.exp(log_penalty)
    W = np.linalg.inv(V)
    r = y - X @ np.linalg.solve(X.T @ W @ X, X.T @ W @ y)
    free, squares = len(y) - X.shape[1], r @ W @ r
    determinants = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ W @ X)[1]
    return free * np.log(squares) + determinants, squares / free


best = minimize_scalar(lambda log_penalty: reml(log_penalty)[0], bounds=(-10, 10)).x
penalty, scale = np.exp(best), reml(best)[1]
by_hand, edf = ridge(penalty)
print(f"REML chooses lambda = {penalty:.3f}, with edf {edf:.3f}; stvcm has edf {fit.edf:.3f}")

# %% [markdown]
# ## Any mixed-model program can do it
#
# statsmodels knows nothing of splines. We give it a single group, with one variance component
# whose columns are $Z$.

# %%
component = VCSpec(["s(age)"], [[[f"u{j}" for j in range(Z.shape[1])]]], [[Z]])
mixed = MixedLM(y, X, groups=np.zeros(len(y)), exog_vc=component).fit(reml=True)

table = pd.DataFrame(
    {
        "by hand": [scale, scale / penalty],
        "MixedLM": [mixed.scale, mixed.vcomp[0]],
        "stvcm": [fit.scale, model.variances["s(age)"]],
    },
    index=["error variance", "variance of u"],
)
print(table.round(4))

for name, curve in [("by hand", by_hand), ("MixedLM", mixed.fittedvalues)]:
    gap = np.abs(curve - fit.fittedvalues).max()
    print(f"Largest gap from stvcm's curve, {name}: {gap:.0e}")
    assert gap < 1e-3

fit.plot(residuals=True)  # with one term, the partial residuals are the data
plt.show()

# %% [markdown]
# The three agree, up to where each optimiser stops. `backend="statsmodels"` takes the MixedLM
# route for you. stvcm's own engine never forms $V$, or even $C$: it needs only $C'C$ and $C'y$,
# which is why a million rows are no trouble.
#
# Two things follow, and the course uses both. More terms are just more variance components. And
# "the curve is a straight line" means $\sigma_u^2 = 0$, a hypothesis that can be tested.
#
# ## Exercises
#
# 1. Refit with `k=20`. How much does the edf change, and why so little?
# 2. Plot `reml` against $\log\lambda$. Why does it level off on the right?
