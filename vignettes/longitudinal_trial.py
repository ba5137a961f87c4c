# %% [markdown]
# # Repeated counts in a clinical trial
#
# Fifty-nine patients with epilepsy were given progabide or a placebo, and their seizures were
# counted over four fortnights (Thall and Vail 1990). `base` is the count over the eight weeks
# before the trial. Does the drug reduce seizures?

# %%
import matplotlib.pyplot as plt

import gamformula as gf

trial = gf.datasets.load("epil")
print(trial.pivot_table("y", "period", "trt", observed=True).round(1))

# %% [markdown]
# ## Visits are not independent
#
# A Poisson regression takes the 236 counts as 236 patients. Its residuals say otherwise: a patient
# who is above the fit at one visit is above it at the next.

# %%
plain = gf.glm("y ~ log(base) + trt + period", trial, family="poisson")
by_visit = trial.assign(r=plain.residuals("pearson")).pivot(index="subject", columns="period")["r"]
print(by_visit.corr().round(2))

# %% [markdown]
# ## A level for each patient
#
# `(1 | subject)` gives each patient a rate of their own, drawn from a log-normal distribution.
# Treatment differs only between patients, so its standard error triples.

# %%
levels = gf.glmer("y ~ log(base) + trt + period + (1 | subject)", trial, family="poisson")
print(levels.summary())
errors = plain.se["trtprogabide"], levels.se["trtprogabide"]
print(f"Standard error of treatment: {errors[0]:.3f} without patients, {errors[1]:.3f} with them")

# %% [markdown]
# ## What else varies?
#
# Patients may drift apart over time, or single visits may vary more than a Poisson count does. Both
# improve the fit, and the test allows for a variance being on its boundary when it is zero. The
# variation between visits matters far more, and is the one to keep.

# %%
slopes = levels.update("~ . - (1 | subject) + (period | subject)")
visits = levels.update("~ . + (1 | subject:period)")
print(gf.anova(levels, slopes))
print(gf.anova(levels, visits))
print(visits.var_corr)

# %% [markdown]
# ## The patients
#
# The caterpillar plot ranks the patients by how far their rate is from what their baseline
# predicts. The diagnostics are those of the rows, given those effects.

# %%
visits.plot("caterpillar", terms="subject")
visits.plot("diagnostics")
plt.show()

# %% [markdown]
# ## The answer
#
# Profile limits let the variances move as the coefficient does. Progabide lowers a patient's rate
# by about a quarter, but the limits run from nearly a half to almost nothing.

# %%
print(visits.drop1())
answer = visits.tidy(exponentiate=True, conf_int=True).set_index("term").loc["trtprogabide"]
print("Rate ratio {estimate:.2f} ({conf_low:.2f} to {conf_high:.2f})".format(**answer))

# %% [markdown]
# Patient 49 had 151 seizures before the trial, far more than anyone else, and is often left out of
# analyses of these data. The conclusion does not rest on that patient.

# %%
without = visits.update(subset="subject != 49")
print(without.contrast({"trt": "progabide"}, {"trt": "placebo"}, exponentiate=True))

# %% [markdown]
# A prediction is for a patient whom the fit knows, or for a typical one, whose effects are zero.

# %%
print(visits.effects("trt", given={"base": 22, "period": 4}))
print(
    visits.effects(
        "period",
        given={"subject": 25, "base": 55, "trt": "placebo"},
        at=[1, 4],
        exclude="(1 | subject:period)",
    )
)
