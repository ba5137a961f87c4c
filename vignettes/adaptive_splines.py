# %% [markdown]
# # Adaptive splines: daily deaths, and a survey of 90,000 people
#
# Hansen, Huang, Kooperberg, Stone and Truong (*Statistical Modeling with Spline Functions*,
# chapter 4) let the data place the knots in two generalised linear models. Here are analyses of
# the same kinds and sizes. The deaths are Chicago's. **The survey is simulated**, so its figures
# say nothing about obesity, and each can be set beside the truth.
#
# Run this file as a script, or open it as a notebook in Jupyter (with Jupytext) or VS Code.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import gamformula as gf

rng = np.random.default_rng(1)

# %% [markdown]
# ## Daily deaths
#
# Fourteen years of days, from 1987 to 2000, with the weather and two pollutants.

# %%
days = gf.datasets.load("chicago").dropna(subset=["pm10", "o3"])
days = days.rename(columns={"death": "deaths", "time": "day", "pm10": "particles", "o3": "ozone"})

# %% [markdown]
# A straight line in time leaves the seasons in the residuals. A greedy search is poor at building
# a regular wave knot by knot, so time gets a fixed spline, with four knots a year. `keep=` forces
# it in, with the particles, whose effect is the question. The search chooses the rest.

# %%
straight = gf.glm("deaths ~ day + temp + particles + ozone", days, family="poisson")
fit = gf.adaptive("deaths ~ temp + ozone", days, family="poisson", keep="ns(day, 57) + particles")
print(fit.formula)
print(f"Knots: {fit.knots}")
for name, model in {"straight lines": straight, "adaptive": fit}.items():
    ratio = model.contrast({"particles": 40}, {"particles": 30}, exponentiate=True)
    middle, low, high = 100 * (ratio.iloc[0] - 1)
    print(f"{name:>14}: {middle:.2f}% ({low:.2f} to {high:.2f}) more deaths; BIC {model.bic:.0f}")

# %% [markdown]
# The path shows which cost of a basis function would choose which model. The Rao statistic, which
# needs no refit, follows the likelihood-ratio statistic closely.

# %%
print(fit.path.dropna().sort_values("size").head(4))
_, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
fit.plot("path", ax=axes[0, 0])
fit.plot("rao", terms="temp", ax=axes[0, 1])
fit.plot(terms="temp", ax=axes[0, 2])
fit.plot(terms="day", rug=False, ax=axes[1, 0])
straight.plot("autocorrelation", ax=axes[1, 1]).set_title("Straight lines")
fit.plot("autocorrelation", ax=axes[1, 2]).set_title("Adaptive")

# %% [markdown]
# ## A weighted logistic surface
#
# The risk of obesity rises with age, fastest before 30, and falls after 60. Education protects,
# and more so among the young. Sprawl has a small straight effect.

# %%
n = 90_639
people = pd.DataFrame(
    {
        "age": rng.integers(18, 91, n),
        "education": rng.integers(1, 7, n),
        "income": rng.integers(1, 9, n),
        "sprawl": rng.uniform(4, 100, n).round(1),
        "female": rng.integers(0, 2, n),
    }
)
log_odds = people.eval("-3.4 + 0.08 * age - 0.05 * income + 0.002 * sprawl - 0.1 * female")
log_odds += people.eval("(education - 3.5) * (-0.35 + 0.004 * age)")
log_odds -= 0.065 * np.maximum(people["age"] - 30, 0) + 0.06 * np.maximum(people["age"] - 60, 0)
people["obese"] = rng.binomial(1, expit(log_odds))
people["weight"] = rng.lognormal(0, 0.4, n)

# %% [markdown]
# Survey weights are not counts. Under the quasibinomial family their scale does not matter, since
# the dispersion absorbs it. Unequal weights still make scores more variable than the model says, by
# the design effect, so the BIC's cost is raised by that factor and the errors are made robust.

# %%
design_effect = (people["weight"] ** 2).mean() / people["weight"].mean() ** 2
surface = gf.adaptive(
    "obese ~ age + education + income + sprawl + female",
    people,
    family="quasibinomial",
    weights="weight",
    interaction_order=2,
    max_size=16,
    criterion=design_effect * np.log(n),
)
print(surface.robust("HC0").summary())
print(f"Knots: {surface.knots}. The truth is two, at ages 30 and 60.")

# %%
_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
surface.plot(terms="age:education", ax=axes[0])
surface.plot("effects", terms="age:education", ax=axes[1])
if plt.get_backend().lower() != "agg":
    plt.show()
