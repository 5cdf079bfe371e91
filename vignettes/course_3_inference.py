# %% [markdown]
# # 3. Bands, shapes and tests
#
# A fitted curve always has some bumps. This part is about which of them to believe. We return to
# the Baltimore houses, and then simulate, since only known truths can show that a method works.
# Nearby houses have similar errors, which `correlation=` allows for; part 5 explains it.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import chi2

import stvcm

houses = stvcm.datasets.load_baltimore()
fit = stvcm.fit("log(price) ~ s(age)", houses, correlation=stvcm.Correlation(space=("x", "y")))

# %% [markdown]
# ## Pointwise intervals and simultaneous bands
#
# A pointwise interval holds the truth at one age, chosen beforehand. A claim about a shape
# concerns all ages at once, and needs a band that holds the whole curve. stvcm draws curves from
# the posterior, and widens the band until 95% of them lie wholly inside.

# %%
band = fit.band("Intercept", over="age")
print(f"The band is the estimate plus or minus {band.critical_value:.2f} standard errors")

figure = band.plot()
ax, table = figure.axes[0], band.table
dotted = ax.plot(table["age"], table[["pointwise_lower", "pointwise_upper"]], "k:", linewidth=1)
figure.legend(dotted[:1], ["95% pointwise interval"], loc="lower right", frameon=False, fontsize=8)
plt.show()

# %% [markdown]
# A band must also allow for not knowing the smoothness. When a curve is only slightly bent, REML
# often estimates its variance as zero, and the customary "plug-in" band is then that of a straight
# line. The default band averages over the variance. How often does each hold a gentle wave?

# %%
rng = np.random.default_rng(0)
t = np.linspace(0, 1, 200)
truth = t + 0.25 * np.sin(3 * np.pi * t)
held = []
for _ in range(100):
    trial = stvcm.fit("y ~ s(t)", {"t": t, "y": truth + rng.normal(size=len(t))})
    with warnings.catch_warnings(action="ignore"):  # a few of 100 look autocorrelated by chance
        limits = {
            method: trial.band("Intercept", at={"t": t[::5]}, method=method, n_sim=1000).table
            for method in ("plugin", "integrated")
        }
    limits["pointwise"] = limits["plugin"].filter(like="pointwise_")
    limits["pointwise"].columns = ["lower", "upper"]
    held.append(
        {
            k: ((v["lower"] < truth[::5]) & (truth[::5] < v["upper"])).all()
            for k, v in limits.items()
        }
    )
print(pd.DataFrame(held).agg(["mean", "sem"]).round(2).set_axis(["coverage", "Monte Carlo se"]))

# %% [markdown]
# All three claim 95%. The pointwise intervals hold the whole curve less than a third of the time,
# and the plug-in band about half of the time. The default is within Monte Carlo error of its claim.
# (A warning about correlation in one trial of a hundred is itself a chance finding.)
#
# ## The shape of a coefficient
#
# If no horizontal line fits inside the band, the curve is not constant. If no line at all does, it
# is nonlinear. This is the decision rule of Serban (2011).

# %%
shape = fit.shape_test("Intercept", over="age")
print(shape)
shape.plot()
plt.show()

# %% [markdown]
# Read "constant" as "a constant cannot be ruled out by this band", which is wide here because the
# city's overall level is uncertain. The rule seldom overstates a shape, but it often understates
# one. A test aimed at nonlinearity has more power.
#
# ## The restricted likelihood ratio test
#
# By part 1, the curve is a line if its variance $\sigma_u^2$ is zero. The RLRT statistic is twice
# the gain in restricted log likelihood from setting that variance free.

# %%
test = fit.rlrt("s(age)")
print(test)

# %% [markdown]
# So the curve is bent after all, though its band could not show it.
#
# ## Why not a chi-square?
#
# One parameter is tested, so habit suggests $\chi^2_1$. But that result needs the null value to
# lie inside the parameter's range, and a variance of zero is on the edge. Whenever the likelihood
# would prefer a negative variance, the statistic is exactly 0.
#
# The textbook repair is an equal mixture of 0 and $\chi^2_1$. That needs many independent groups,
# each with its own random effect. A spline has a few effects, shared by all rows, and one or two
# of them carry most of the information however large the sample.
#
# Crainiceanu and Ruppert (2004) found the exact distribution. Project $X$ out of $Z$, and let
# $\mu_j$ be the eigenvalues of $Z'Z$. Let $w_1, \dots, w_{n-p}$ be the least-squares residuals in
# orthonormal coordinates, the first of which follow the eigenvectors. The statistic is
#
# $$\max_{v \ge 0}\; -(n - p) \log\Big(1 - \frac{\sum_j w_j^2\, v\mu_j / (1 + v\mu_j)}
#   {\sum_{i=1}^{n-p} w_i^2}\Big) - \sum_j \log(1 + v\mu_j).$$
#
# That is exact for independent errors, so we check it on such a fit. With correlated errors the
# same formula is applied to whitened rows, and is an approximation.

# %%
plain = stvcm.fit("log(price) ~ s(age)", houses)
model = plain.mixed_model()
X, Z = model.X, model.Z["s(age)"]
project = np.eye(len(X)) - X @ np.linalg.pinv(X)
directions, roots, _ = np.linalg.svd(project @ Z, full_matrices=False)
mu, free = roots**2, len(X) - X.shape[1]
signal = np.outer(mu, np.r_[0, np.geomspace(1e-3, 1e7, 300) / mu.max()])  # over a grid of v


def statistic(shares):
    """From each direction's share of the residual sum of squares."""
    explained = shares @ (signal / (1 + signal))
    return (-free * np.log1p(-explained) - np.log1p(signal).sum(axis=0)).max(axis=-1)


residuals = project @ model.y
by_hand = statistic((residuals @ directions) ** 2 / (residuals @ residuals))
print(f"By the formula {by_hand:.2f}, and from two REML fits {plain.rlrt('s(age)').statistic:.2f}")

# %% [markdown]
# Under the null the $w_i$ are independent and normal, and their scale cancels. So the null
# distribution can be simulated without fitting anything, which is how `rlrt` gets its p-value.

# %%
squares = rng.normal(size=(20_000, len(mu))) ** 2
total = squares.sum(axis=1) + rng.chisquare(free - len(mu), len(squares))
exact = statistic(squares / total[:, None])

cutoffs = {
    "chi-square": chi2.ppf(0.95, 1),
    "equal mixture": chi2.ppf(0.90, 1),
    "exact": np.quantile(exact, 0.95),
}
sizes = {name: [cutoff, (exact > cutoff).mean()] for name, cutoff in cutoffs.items()}
print(pd.DataFrame(sizes, index=["5% cutoff", "true size"]).T.round(3))
print(f"The statistic is zero in {(exact == 0).mean():.0%} of the draws")

x = np.linspace(1e-6, 6, 300)
figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(x, chi2.sf(x, 1), "--", label="chi-square")
ax.plot(x, chi2.sf(x, 1) / 2, "-.", label="equal mixture")
ax.plot(x, (exact[:, None] > x).mean(axis=0), "k", label="exact")
ax.set(xlabel="statistic", ylabel="chance of a larger one, under the null", yscale="log")
ax.set_title("The null distribution of the RLRT, and two approximations")
ax.legend()
plt.show()

# %% [markdown]
# The statistic is zero about two times in three, not one in two. A "5%" test by the chi-square has
# a true size of under 1.5%, and by the mixture under 3%. Both err on the safe side, but they pay
# for it in missed effects.
#
# ## In space and time
#
# The same tools serve surfaces. In this simulated panel no coefficient has a space-time
# interaction, so `interaction_tests` should find none. `significant` maps the places where the
# simultaneous band excludes zero, so with probability 95% no place is coloured wrongly.

# %%
panel = stvcm.datasets.simulate_panel(places=200, times=10, interaction=0)
formula = "access ~ (income + black + hispanic) * (s(t, k=6) + s(x, y, k=30) + ti(t, x, y))"
spacetime = stvcm.fit(formula, panel)
print(spacetime.interaction_tests()[["statistic", "pvalue"]].round(3))

signs = spacetime.significant("income", at={"t": 2003})
signs.plot()
plt.show()
both = signs.merge(panel, on=["t", "x", "y"])
print(pd.crosstab(np.sign(both["true_income"]).rename("true sign"), both["sign"].rename("found")))

# %% [markdown]
# No interaction is found, and no place gets the wrong sign. Grey means undecided, not zero: the
# true coefficient is nonzero at every grey place.
#
# ## Exercises
#
# 1. Double the wave in the coverage study, then remove it. When is the plug-in band good enough?
# 2. Raise `interaction` from 0 in steps of 0.05. When do the tests begin to find it?
