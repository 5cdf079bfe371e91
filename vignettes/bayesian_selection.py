# %% [markdown]
# # Which effects vary over space, and which over time?
#
# Cai et al. (2013) model counts $y_{it}$ in area $i$ and year $t$ as Poisson with mean
# $E_{it} \exp(\sum_k x_{itk} \theta_{itk})$, where $E_{it}$ is an expected count and
#
# $$\theta_{itk} = \delta_{1k} (\alpha_k + \delta_{2k} \beta_{ik} + \delta_{3k} \gamma_{tk}).$$
#
# The indicators $\delta$ switch each covariate's fixed, spatial and temporal effect on or off.
# The spatial effect $\beta$ sorts the areas into clusters, and $\gamma$ is a random walk.
# By default the intercept also gets normal effects for each area and each area-year. They take up
# what the covariates leave unexplained, which could otherwise pass for a varying coefficient.
#
# ## Simulated counts, where we know the answer
#
# The coefficient of `x2` varies in both ways, that of `x3` over space and that of `x4` over time.
# `x5` does nothing. The first fit on a computer also compiles the sampler.

# %%
import matplotlib.pyplot as plt
import numpy as np

import stvcm

data, edges = stvcm.datasets.simulate_counts()
post = stvcm.fit_bayes(
    "cases ~ x2 + x3 + x4 + x5",
    data,
    area="county",
    time="year",
    adjacency=edges,
    expected="expected",
)
print(post.scenario_probabilities().round(2))

# %% [markdown]
# Each covariate's most probable scenario is the planted one. `plot_times` shows the coefficients
# year by year: those of `x2` and `x4` wander, while that of `x3` stays level.

# %%
post.plot_times()
plt.show()

# %% [markdown]
# A spatial effect need not be normal across areas, and these have several peaks. The intercept's
# density is for the mean covariates, so it inherits the patterns of `x2` and `x3`.

# %%
post.plot_densities()
plt.show()

# %% [markdown]
# The effect of `x2` was planted in four clusters, the quarters of South Carolina. The two lowest
# are hard to tell apart, and counties between two clusters have wide boxes. The effect of `x3` was
# planted to grow from 0 in the south to 2 in the north. On its map, grey means that a county's
# interval includes zero.

# %%
counties = stvcm.datasets.load_outlines("carolinas").query("state == 'SC'").set_index("fips")
post.plot_areas("x2", labels=counties["name"])
post.plot_map("x3", polygons=counties)
plt.show()

# %%
truth = data.groupby("county")["true_x2"].mean()
print(truth.groupby(post.clusters("x2")).agg(["size", "min", "max"]).round(2))

# %% [markdown]
# That is one typical partition, with the range of the true coefficient in each of its clusters.
# `post.co_clustering("x2")` shows how sure each pairing is.
#
# ## Murders in South Carolina, 1987 to 1996
#
# Now real counts. Given `population=`, the expected counts come from the state's overall rate.
# `income_support` is payments per head and `unemp_insurance` is unemployment benefit per head.

# %%
murders = stvcm.datasets.load_carolinas().query("state == 'SC' and year >= 1987")
formula = "murders ~ income_support + unemp_insurance"
options = {
    "area": "fips",
    "time": "year",
    "adjacency": stvcm.datasets.load_carolinas_adjacency(),
    "unobserved": "drop",  # the adjacency also lists North Carolina
    "population": "population",
}
post = stvcm.fit_bayes(formula, murders, **options)
print(post.summary())

# %% [markdown]
# Read the checks first: R-hat should be near 1, and the two chains, one started with every effect
# and one with none, should agree. The fit runs on until they do, and warns you if it gives up.
#
# Counties that receive more income support have higher murder rates, and one fixed coefficient
# probably describes that well enough. This is an association between counties: it says nothing
# about people, or about causes. There is no sign of an effect of unemployment benefit.
#
# The raw ratios of observed to expected murders (top) are mostly noise in small counties. The
# model (bottom) pulls them in. A relative risk of 1 is the state's rate over the ten years.

# %%
post.plot_risk(polygons=counties)
plt.show()

# %% [markdown]
# ## Would noise have been chosen too?
#
# A *placebo* is a covariate made without looking at the counts, so anything found about it is
# false. These three are waves across the state that drift over the years, as real covariates do.

# %%
rng = np.random.default_rng(0)
for name in ("a", "b", "c"):
    direction = rng.normal(size=3) / [100, 100, 5]
    angle = murders[["x_km", "y_km", "year"]] @ direction + rng.uniform(0, 2 * np.pi)
    murders[f"placebo_{name}"] = np.sin(angle)
check = stvcm.fit_bayes(formula + " + placebo_a + placebo_b + placebo_c", murders, **options)
print(check.scenario_probabilities().round(2))

# %% [markdown]
# All three placebos are left out, and income support stays in.
#
# ## Does the extra flexibility predict better?
#
# Smaller scores are better. A `difference` within about two of its standard errors is no
# evidence either way.

# %%
simple = stvcm.fit_bayes(formula, murders, model="convolution", **options)
print(stvcm.compare(post, simple, names=["selection", "convolution"]).round(1).to_string())

# %% [markdown]
# The two are level. That agrees with the selection: no coefficient here clearly needs to vary.
