# %% [markdown]
# # From a trial's rows to its report
#
# After surgery for colon cancer, patients were observed, or given levamisole alone or with
# fluorouracil (Laurie and others 1989). This makes the tables and figures of a paper on their
# survival. Each table also has `to_docx`, `to_latex` and `to_markdown`.

# %%
import matplotlib.pyplot as plt

import gamformula as gf

trial = gf.datasets.load("colon").query("etype == 2")
labels = {"rx": "Treatment", "age": "Age, years", "sex": "Sex", "sex=0": "Women", "sex=1": "Men"}
labels |= {"nodes": "Positive nodes"}

# %%
print(gf.table_one("~ age + sex + nodes", trial, by="rx", medians="nodes", labels=labels))

# %%
fit = gf.coxph("Surv(time, status) ~ rx + age + factor(sex) + nodes", trial)
print(gf.regression_table(fit, crude=True, labels=labels))
print(fit.contrast({"rx": "Lev+5FU"}, {"rx": "Obs"}, type="survival", times=1826, average=True))

# %%
shown = {"sex": "Sex", "sex=0": "Women", "sex=1": "Men", "age > 60": "Over 60"}
fit.plot("subgroups", terms="rx", by=["sex", "age > 60"], labels=shown)
curves = gf.survfit("Surv(time / 365.25, status) ~ rx", trial)
curves.plot(labels=["Observation", "Levamisole", "With 5-FU"], xlabel="Years", p_value=True)
plt.show()
