# %% [markdown]
# # 2. Varying coefficients
#
# A regression gives each covariate one number. But is floor space worth the same in every
# neighbourhood? Is an old house marked down as much in the suburbs as in the city? We ask this of
# a sample of 5,000 sales in Lucas County, Ohio, which contains Toledo, by letting the coefficients
# be functions of time $t$ and place $s$:
#
# $$\log \text{price} = \gamma_0(t, s) + \gamma_1(t, s)\,\text{size}
#   + \gamma_2(t, s)\,\text{age} + \text{error}.$$
#
# Centre the covariates first. $\gamma_0$ is the log price where both are zero, so it should
# describe a real house: here one of 1,300 square feet that is 45 years old.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import stvcm

sales = stvcm.datasets.load_lucas_houses().sample(5000, random_state=0)
sales["size"] = np.log(sales["living_area"] / 1300)
sales["age"] = (sales["sale_date"].dt.year - sales["year_built"] - 45) / 10  # in decades
sales[["x", "y"]] /= 1000  # in km

# %% [markdown]
# ## Three models
#
# A smooth alone makes the intercept vary. A covariate times a smooth makes its coefficient vary.
# Houses on one street share much that no column records, so in all three models the errors of
# nearby sales are correlated. Parts 5 and 7 explain why that matters.

# %%
formulas = {
    "nothing varies": "log(price) ~ size + age",
    "the intercept varies": "log(price) ~ size + age + s(sale_date) + s(x, y, k=40)",
    "everything varies": "log(price) ~ (size + age) * (s(sale_date) + s(x, y, k=40))",
}
nearby = stvcm.Correlation(space=("x", "y"))
fits = {name: stvcm.fit(formula, sales, correlation=nearby) for name, formula in formulas.items()}
print(stvcm.compare(fits)[["edf", "delta_aic"]].round(1))
print(pd.DataFrame({name: fit.params for name, fit in fits.items()}).round(3))

# %% [markdown]
# Each step lowers the AIC by hundreds, while the average coefficients hardly move. Least squares
# would more than double that of age, because old houses stand in cheap districts and age takes the
# blame. Here the errors and the intercept's map take up the districts.
#
# ## Why it is still a mixed model
#
# If $\gamma_1(t) = \sum_j c_j B_j(t)$, then $\gamma_1(t)\,z = \sum_j c_j\,[B_j(t)\,z]$. So a
# varying coefficient is the spline of part 1 with each row multiplied by the covariate, and with
# a variance of its own.

# %%
some = sales.head(500)
Z = stvcm.fit("log(price) ~ size * s(sale_date)", some).mixed_model().Z
same = np.allclose(Z["s(sale_date):size"], Z["s(sale_date)"] * some[["size"]].to_numpy())
print("The columns of s(sale_date):size are those of s(sale_date), times size:", same)

# %% [markdown]
# ## Reading the fit
#
# The parametric table has each coefficient's average, and the smooth terms its departures from
# that. In the plot a curve is the average over places and a map the average over time, so both
# are in the coefficient's own units. Maps are blank far from any sale.

# %%
fit = fits["everything varies"]
print(fit.summary())
fit.plot()
plt.show()

# %% [markdown]
# Prices rose by about a third in six years. On average, 1% more floor space adds 0.67% to the
# price, and a decade of age takes off 6%. But the map of `age` shows that this average describes
# few places: the discount is steep in central Toledo, and in much of the country around it cannot
# be told from zero (grey). The curve of `size` also dips around the start of 1997, which is a
# reason to ask how sales were recorded then, before telling a story about the market.
#
# `coefficient` gives the numbers at any place and time.

# %%
places = pd.DataFrame({"x": [511, 500], "y": [221.5, 225]}, index=["centre", "western suburb"])
print(fit.coefficient("age", at=places.assign(sale_date=pd.Timestamp("1996-01-01"))).round(3))

# %% [markdown]
# ## Was k large enough?
#
# REML chooses the smoothness; `k` only caps it. `check` asks whether the residuals hold a pattern
# that twice as many knots would find.

# %%
check = fit.check()
print(check)
check.plot()
plt.show()

# %% [markdown]
# There is little sign of one, though the map of `age` may want more knots. The variogram is flat,
# so the error model has taken up what changes from street to street. The residuals have a long
# lower tail: some houses sell for far less than any model would expect.
#
# ## Does the map itself change?
#
# A curve plus a surface says that all places move in parallel. `ti` adds what is left: a trend of
# each place's own. A district can also have a passing boom by chance, so the errors now get
# a time as well. Months are fine enough for that, and much quicker than 1,352 separate dates.

# %%
sales["month"] = sales["sale_date"].dt.to_period("M").dt.to_timestamp()
moving = stvcm.fit(
    "log(price) ~ size + age + s(sale_date, k=5) + s(x, y, k=30) + ti(sale_date, x, y)",
    sales,
    correlation=stvcm.Correlation(space=("x", "y"), time="month"),
)
print(moving.interaction_tests()[["statistic", "pvalue"]].round(4))
before, after = (
    moving.coefficient("Intercept", at=sales.assign(sale_date=pd.Timestamp(date)))["estimate"]
    for date in ("1993-07-01", "1998-07-01")
)
low, high = np.expm1(after - before).quantile([0.05, 0.95])
print(f"From 1993 to 1998, nine places in ten rose by between {low:.0%} and {high:.0%}")
moving.plot("Intercept", at={"sale_date": pd.to_datetime(["1993-07-01", "1998-07-01"])})
plt.show()

# %% [markdown]
# It does. For a house of given size and age, prices rose by a fifth in some districts and by a
# third in others. On the maps that is hard to see beside the gaps between districts, which is why
# it takes a test. Part 3 explains it.
#
# ## Exercises
#
# 1. Leave `correlation=` out. What happens to the maps, their edf and the variogram?
# 2. Use `log(living_area)` uncentred. What happens to the intercept's map, and to the concurvity?
