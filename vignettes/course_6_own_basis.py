# %% [markdown]
# # 6. Write your own basis
#
# A smooth needs only two things: some functions, and a measure of how rough a sum of them is.
# Given those, stvcm adds the centring, the mixed-model form, varying coefficients, interactions,
# bands and tests. We write a Fourier basis for the hourly temperature at Kennedy airport in 2013,
# which goes round twice: by the day and by the year.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stvcm

weather = stvcm.datasets.load_flights_weather().query("origin == 'JFK'").dropna(subset="temp")
weather["day"] = weather["date"].dt.day_of_year
weather["clock"] = 24 * weather["day"] + weather["hour"]

# %% [markdown]
# ## The class
#
# The constructor gets the distinct values of the variable, as a column, and `k`. It must keep
# whatever it learns, since `design` is later called on other points.
#
# The functions are a constant, and a sine and a cosine at each frequency $j$. Differentiating twice
# multiplies a wave by $j^2$, and the waves are orthogonal, so the roughness $\int f''^2$ is
# proportional to $\sum_j j^4 (a_j^2 + b_j^2)$. The constant costs nothing.


# %%
class Fourier:
    """Waves over one cycle, which the data cover in equal steps."""

    def __init__(self, points, k):
        self.period = np.ptp(points) + np.diff(np.sort(points[:, 0])).min()
        self.frequencies = np.arange(1, (k - 1) // 2 + 1)

    def design(self, points):
        angles = 2 * np.pi * points * self.frequencies / self.period
        return np.hstack([np.ones((len(points), 1)), np.sin(angles), np.cos(angles)])

    def penalty(self):
        return np.diag(np.r_[0.0, self.frequencies**4, self.frequencies**4])


# %% [markdown]
# Test a basis before you trust it. Here $b'Sb$ should be proportional to the integral for any $b$.

# %%
basis = Fourier(np.arange(24.0)[:, None], k=9)
hours = np.linspace(0, 24, 2001)
for b in np.random.default_rng(0).normal(size=(3, 9)):
    curvature = np.diff(basis.design(hours[:, None]) @ b, 2) / (hours[1] - hours[0]) ** 2
    print(f"Integral over b'Sb: {24 * np.mean(curvature**2) / (b @ basis.penalty() @ b):.4f}")

# %% [markdown]
# ## Use it
#
# Name the class in `bs=`. The interaction takes its bases from the two smooths, and lets the daily
# cycle change with the season. A warm hour follows a warm hour, hence `ar1=`.

# %%
formula = "temp ~ s(day, bs=Fourier, k=9) + s(hour, bs=Fourier, k=11) + ti(day, hour)"
fit = stvcm.fit(formula, weather, ar1=("origin", "clock"))
print(fit.summary())
fit.plot()
plt.show()

# %% [markdown]
# Bands and tests came with it. Does the daily cycle change with the season?

# %%
print(fit.rlrt("ti(day,hour)"))

days = {"15 January": 15, "15 July": 196}
figure = fit.plot(at={"day": list(days.values())})
for ax, (name, day) in zip(figure.axes, days.items(), strict=True):
    ax.set(title=name, ylabel="temp, °F")
    curve = fit.band("Intercept", over="hour", at={"day": day}).table.set_index("hour")["estimate"]
    print(f"{name}: {np.ptp(curve):.1f} °F from night to day, warmest at hour {curve.idxmax():.0f}")
plt.show()

# %% [markdown]
# It does: the swing from night to day is about 7 °F in January and 10 °F in July. The bands are
# wide because a spell of weather moves whole days up or down, which leaves the swing alone.
#
# Mind what your penalty leaves free, because that is the null hypothesis of `rlrt`. For the
# default basis it is a line. For this one it is a constant.
#
# ## A second opinion
#
# The built-in cyclic spline has the same idea of roughness, so it should give nearly the same fit.

# %%
cyclic = stvcm.fit(
    formula.replace("Fourier", "'cc'"),
    weather,
    knots={"day": [1, weather["day"].max() + 1], "hour": [0, 24]},
    ar1=("origin", "clock"),
)
gap = (fit.fittedvalues - cyclic.fittedvalues).std()
print(f"The fits differ by {gap:.2f} °F, in a response whose SD is {weather['temp'].std():.1f} °F")

# %% [markdown]
# ## Saving
#
# A saved file holds no code, so whoever loads it must supply the class.

# %%
with tempfile.TemporaryDirectory() as folder:
    fit.save(Path(folder) / "temperature.stvcm")
    loaded = stvcm.load(Path(folder) / "temperature.stvcm", context={"Fourier": Fourier})
print("The loaded fit predicts the same:", np.allclose(loaded.predict(weather), fit.fittedvalues))

# %% [markdown]
# ## Exercises
#
# 1. Penalize the slope instead of the curvature. Which power of $j$ is that?
# 2. Write a basis of steps whose penalty is the sum of the squared jumps. `help(stvcm.Basis)` has
#    one answer.
