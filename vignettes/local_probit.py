# %% [markdown]
# # Geographically weighted models
#
# Does a covariate matter equally everywhere? Páez (2006) fits one probit model for each *focal
# point*, in which the noise of an observation depends on its distance $d$ from that point:
#
# $$P(y_i = 1) = \Phi\left(\frac{x_i'\beta}{\exp(\gamma d_i^2)}\right).$$
#
# With $\gamma > 0$ distant rows are noisy and count less. With $\gamma = 0$ it is the ordinary,
# *global* probit, so a likelihood ratio compares the two. The last section turns to kernel
# weights, which suit the question of how an effect changes across the map.
#
# ## Simulated land use
#
# The paper studies 18 by 18 cells around a railway station. The cells below have that layout, but
# they are **simulated**, not the paper's data. The truth is $\beta = (-0.6, -2, 3)$ and
# $\gamma = 1.2$, seen from a point 350 m east and 50 m north of the station.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import stvcm
from stvcm.datasets import load_baltimore, simulate_land_use

cells = simulate_land_use()
formula = "changed ~ distance + vacant"
local = stvcm.fit_local(formula, cells, coords=("x", "y"))
print(local.summary())

# %% [markdown]
# The global slopes are about half the true ones, because the noisy outskirts dilute them.
# The next maps correspond to the paper's Figures 1 to 3.

# %%
local.plot(["distance", "vacant"]).suptitle("Change of land use, simulated data")
plt.show()

# %% [markdown]
# Both slopes are steepest near the station and to its south-east: they rise and fall *together*.
# That is typical: a probit coefficient is an effect over the noise, and here the noise varies.
# The triangles in the north-west mark $\gamma < 0$. Seen from there, the quiet rows are the far
# ones, so those estimates describe the other side of the map and are not coloured.
# The likelihood ratio shows from where the data look least like the global model.

# %%
local.plot(["gamma", "lr"]).suptitle("Distance decay and likelihood ratio, simulated data")
plt.show()

# %% [markdown]
# A focal point need not be an observation. At the true one, we can check the estimates.

# %%
centre = stvcm.fit_local(formula, cells, coords=("x", "y"), at=[(0.35, 0.05)])
comparison = {"truth": [-0.6, -2, 3], "estimate": centre.params.iloc[0], "se": centre.bse.iloc[0]}
print(pd.DataFrame(comparison).round(2))
print(centre.diagnostics[["gamma", "gamma_se", "lr", "status"]].round(2))

# %% [markdown]
# Both slopes and $\gamma$ are within 1.3 standard errors of the truth, and the intercept is 2.1
# away: 324 binary outcomes do not say much.
#
# ## One test for the whole map
#
# The 324 local tests use the same data, so counting the significant ones says little. Instead,
# simulate outcomes from the global model, and see how large the *largest* ratio gets by chance.
# The critical value is far above the 3.84 of a single test. (Use more replicates for a report.)

# %%
print(local.homogeneity_test(n_sim=99))

# %% [markdown]
# ## Air conditioning in Baltimore
#
# These are 211 real house sales of 1978. Do price and age predict air conditioning in the same
# way all over the city? Left free, $\gamma$ is negative at three quarters of the houses, so we
# keep it at 0 or more.

# %%
houses = load_baltimore()
cooled = stvcm.fit_local("ac ~ price + age", houses, coords=("x", "y"), gamma="nonnegative")
print(cooled.summary())
print(cooled.homogeneity_test(n_sim=99))

# %%
cooled.plot(["price", "age"]).suptitle("Air conditioning, Baltimore")
plt.show()

# %% [markdown]
# Each map is nearly one colour. Its scale allows for the estimates' uncertainty, beside which the
# deeper shade in the south-west is small. No point beats the global model, and the overall test
# does not reject: these data give no good reason to leave it.
#
# Marginal effects put the coefficients on the scale of probability. A prediction uses the model
# of the new row's own place.

# %%
print(cooled.marginal_effects().describe().round(4))
same_house = pd.DataFrame({"price": 50, "age": 15, "x": [880, 910, 950], "y": [520, 545, 570]})
print(same_house.assign(probability=cooled.predict(same_house).round(2)))

# %% [markdown]
# ## Kernel weights: what is floor space worth, and where?
#
# With a kernel, near rows always count most. Each window here holds the same number of houses,
# chosen by AICc. Prices are in thousands of dollars, and `sqft` in hundreds of square feet.

# %%
prices = stvcm.fit_local(
    "price ~ sqft + age", houses, coords=("x", "y"), family="gaussian", kernel="bisquare"
)
print(prices.summary())
prices.plot(["Intercept", "sqft"]).suptitle("House prices, Baltimore")
plt.show()

# %% [markdown]
# The AICc is 68 below the global model's, so something varies, if only the level of prices. Grey
# means "not clearly different from 0", not "different from the coloured points". The tests take
# neighbours' errors to be independent, which house prices seldom are: before reporting a pattern,
# test it with `stvcm.fit` and `correlation=`.
