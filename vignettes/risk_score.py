# %% [markdown]
# # Building, shrinking and validating a risk score
#
# The Mayo Clinic followed 418 patients with primary biliary cholangitis. Those outside its trial
# had fewer tests, so dropping incomplete rows would lose a third of the patients.

# %%
import matplotlib.pyplot as plt

import gamformula as gf

patients = gf.datasets.load("pbc").drop(columns=["id", "trt"])
patients["died"] = patients.pop("status") == 2
logged = "log(bili) + log(protime) + log(copper) + log(ast) + log(chol) + log(trig) + log(alk.phos)"
terms = f"age + albumin + edema + platelet + ascites + hepato + spiders + stage + {logged}"
print(f"Complete rows: {len(patients.dropna())} of {len(patients)}")

# %% [markdown]
# ## Impute
#
# The outcome must be among the predictors of the missing values, or their effects shrink to zero.

# %%
imputed = gf.impute(patients, m=5, outcome="Surv(time, died)", seed=1)
full = gf.coxph(f"Surv(time, died) ~ {terms}", imputed)
print(full.summary())

# %% [markdown]
# ## Shrink and validate
#
# A calibration slope below 1 says that the score is too extreme for new patients. A ridge penalty,
# chosen from the data again in each resample, brings it nearer to 1.

# %%
shrunk = gf.coxph(f"Surv(time, died) ~ ridge({terms.replace(' +', ',')})", imputed)
for fit in (full, shrunk):
    print(fit.validate(40, seed=1, times=1826).round(2))

# %%
_, axes = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
shrunk.plot("calibration", newdata=imputed[0], times=1826, ax=axes[0])
shrunk.plot("roc", newdata=imputed[0], times=1826, ax=axes[1])
if plt.get_backend().lower() != "agg":
    plt.show()
