# %% [markdown]
# # Daily deaths and air pollution
#
# Deaths in Chicago on each day from 1987 to 2000, with the weather and the particles (PM10) in the
# air, from the National Morbidity, Mortality and Air Pollution Study. Do particles kill? Deaths and
# pollution both follow the seasons and the weather, so the model must take those out first.

# %%
import matplotlib.pyplot as plt

import gamformula as gf

days = gf.datasets.load("chicago")
days["weekday"] = days["time"] % 7

# %% [markdown]
# ## A long trend, lags and overdispersion
#
# Time gets seven degrees of freedom a year, as is usual in such studies. Heat kills within a day
# or two and cold more slowly, so temperature is a surface in today's value and the mean of the
# three days before. `lag` reads the rows in their order, before any is dropped.

# %%
trend = "s(time, df = 98) + factor(weekday)"
weather = "te(temp, I((lag(temp, 1) + lag(temp, 2) + lag(temp, 3)) / 3))"
fit = gf.gam(f"death ~ {trend} + {weather} + I(pm10 / 10)", days, family="quasipoisson")
print(fit.summary().smooths)
print(f"Dispersion: {fit.dispersion:.2f}")
_, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
fit.plot(terms=[term for term in fit.terms if term.startswith(("s(", "te("))], rug=False, ax=axes)
fit.plot("autocorrelation", ax=axes[2])

# %% [markdown]
# ## The effect of particles
#
# The counts vary more than Poisson's law allows, and their residuals are a little correlated from
# day to day. Newey and West's errors allow for both.


# %%
def percent(model, label="I(pm10/10)"):
    """The extra deaths for each 10 µg/m³."""
    row = model.tidy(exponentiate=True, conf_int=True, method="wald").set_index("term").loc[label]
    return "{:.2f}% ({:.2f} to {:.2f})".format(
        *100 * (row[["estimate", "conf_low", "conf_high"]] - 1)
    )


print("Alone:", percent(gf.glm("death ~ I(pm10 / 10)", days, family="quasipoisson")))
print("Adjusted:", percent(fit))
print("Newey-West:", percent(fit.robust("HAC", lags=7)))

# %% [markdown]
# ## Earlier days
#
# A polluted day might kill later too. The sum of the coefficients of four days is the effect of a
# lasting rise.

# %%
lags = [f"lag(pm10, {k})" for k in (1, 2, 3)]
lagged = fit.update(f". ~ . + {' + '.join(lags)}")
print(lagged.wald_test(terms=lags))
total = f"100 * (exp(`I(pm10/10)` + 10 * ({' + '.join(f'`{lag}`' for lag in lags)})) - 1)"
print(lagged.confint(of={"percent": total}, method="wald"))
if plt.get_backend().lower() != "agg":
    plt.show()
