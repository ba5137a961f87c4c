# %% [markdown]
# # Competing causes
#
# Hansen's *Regression with R* ends by noting that its prostate study needs competing risks. This is
# the analysis that it calls for, on a study that we may ship. People with a monoclonal gammopathy
# may progress to a plasma-cell cancer, or die of something else first (Kyle and others 2002).

# %%
import matplotlib.pyplot as plt

import gamformula as gf

people = gf.datasets.load("mgus2")
progressed = people["pstat"] == 1
people["years"] = people["ptime"].where(progressed, people["futime"]) / 12
people["event"] = people["pstat"].where(progressed, 2 * people["death"])
response = 'Surv(years, factor(event, 0:2, c("censored", "cancer", "death")))'

# %% [markdown]
# ## The incidence
#
# One minus Kaplan-Meier treats the dead as if they could still progress. At 20 years it gives twice
# the share of people who do.

# %%
print(gf.survfit("Surv(years, event == 1) ~ 1", people).at(20)[["time", "surv"]])
print(gf.survfit(f"{response} ~ 1", people).at(20)[["state", "pstate", "lower", "upper"]])
print(gf.survdiff(f"{response} ~ sex", people, cause="death"))
gf.survfit(f"{response} ~ sex", people).plot()

# %% [markdown]
# ## Two questions about age
#
# Among those alive, the older progress no more slowly. Yet fewer of them ever progress, because
# they die first. A Cox model answers the first question, and Fine and Gray's the second.

# %%
terms = "I(age / 10) + sex + mspike"
rate = gf.coxph(f"{response} ~ {terms}", people, cause="cancer")
incidence = gf.crr(f"{response} ~ {terms}", people, cause="cancer")
print(gf.regression_table(rate, incidence, names=["Rate", "Incidence"], method="wald"))

# %% [markdown]
# ## Absolute risks
#
# A model of both transitions gives the chance of each state, here standardised to the whole study.

# %%
both = gf.coxph(f"{response} ~ {terms}", people)
print(both.effects("age", at=[60, 80], type="incidence", times=10, average=True))
both.plot("incidence", terms="age", at=[60, 80], average=False)
if plt.get_backend().lower() != "agg":
    plt.show()
