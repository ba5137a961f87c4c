# %% [markdown]
# # An additive logistic model
#
# Hastie and Tibshirani's article "Generalized additive models" replaces each straight line of a
# logistic regression by a smooth curve. Its data on heart surgery do not ship with gamformula, so
# we follow its steps on another surgical series.
#
# Of 81 children who had spinal surgery, some had kyphosis, a forward curve of the spine,
# afterwards. Who is at risk? `Age` is in months, `Number` counts the vertebrae operated on, and
# `Start` is the topmost of them.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import gamformula as gf

children = gf.datasets.load("kyphosis")
print(gf.describe(children))
print(pd.crosstab(pd.cut(children["Age"], [0, 48, 96, 144, 216]), children["Kyphosis"]))

# %% [markdown]
# There are only 17 cases, which will not support many degrees of freedom. The share with kyphosis
# is highest in the middle of the age range. A straight line cannot show that.

# %%
linear = gf.glm("Kyphosis ~ Age + Number + Start", children, family="binomial")
print(linear.drop1())

# %% [markdown]
# ## Curves in place of lines
#
# The linear model finds little in age (p = 0.076). Now each predictor gets a smoothing spline
# with three degrees of freedom.

# %%
additive = gf.gam("Kyphosis ~ s(Age, 3) + s(Number, 3) + s(Start, 3)", children, family="binomial")
print(additive.summary().smooths, additive.drop1(), gf.anova(linear, additive), sep="\n\n")
additive.plot()
plt.show()

# %% [markdown]
# As a curve, age matters (p = 0.006 for the drop in deviance). The risk peaks near 100 months. It
# is greatest for operations that start high on the spine, and falls fast after the tenth vertebra.
# `Number` adds little (p = 0.14), so we leave it out.
#
# With so few cases the chi-squared approximation is rough: the summary's Wald test of age gives a
# much larger p-value, 0.043. Simulating from the model without age gives a direct check.

# %%
chosen = additive.update(". ~ . - s(Number, 3)")
print(chosen.drop1(), chosen.simulate_df("s(Age, 3)", n=199, seed=1), sep="\n\n")

# %% [markdown]
# With no effect of age, its curve would lower the deviance by about 4, not the nominal 3. So the
# chi-squared test flatters it a little. The observed drop of 10 is still unusual (p < 0.05).
#
# ## Does the choice of smoother matter?
#
# The article fits by backfitting: it smooths each term's partial residuals in turn. For splines
# that reaches the same fit as the default, which solves for all terms at once. Backfitting also
# admits other smoothers.

# %%
backfit = chosen.update(algorithm="backfit")
print(f"Deviance: {chosen.deviance:.4f} jointly, {backfit.deviance:.4f} by backfitting")

fits = {
    "spline, 3 df": chosen,
    "spline, REML": chosen.update(". ~ s(Age) + s(Start)"),
    "local regression": chosen.update(". ~ lo(Age, span=0.75) + lo(Start, span=0.75)"),
    "parabolas": chosen.update(". ~ poly(Age, 2) + poly(Start, 2)"),
}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, column in zip(axes, ["Age", "Start"], strict=True):
    for name, fit in fits.items():
        curve = fit.effects(column, type="link")
        ax.plot(curve[column], curve["fit"], label=name)
    ax.set(xlabel=column, ylabel="log odds of kyphosis")
axes[1].legend()
plt.show()

# %% [markdown]
# All four show a peak in age and a fall in `Start`. They differ most where there are few children.
#
# ## The result, as probabilities
#
# The model is additive in the log odds, but a surgeon needs chances.

# %%
print(chosen.effects(["Age", "Start"], at={"Age": [12, 100, 180], "Start": [5, 15]}))
print(chosen.contrast({"Age": 100}, {"Age": 12}, exponentiate=True))

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for start in (5, 15):
    risk = chosen.effects("Age", given={"Start": start})
    ax.plot(risk["Age"], risk["fit"], label=f"from vertebra {start}")
    ax.fill_between(risk["Age"], risk["lwr"], risk["upr"], alpha=0.2)
ax.set(xlabel="Age in months", ylabel="Chance of kyphosis", ylim=(0, 1))
figure.legend(loc="outside upper center", ncols=2)
plt.show()

# %% [markdown]
# Last, do the curves predict new children better than lines do?

# %%
lines = linear.update(". ~ . - Number")
comparison = gf.compare(lines, chosen, names=["lines", "splines"])
print(comparison.loc[["edf", "aic", "cv_loss", "cv_se"]])

# %% [markdown]
# ## Conclusion
#
# The risk is greatest at about eight years of age, after an operation that starts high on the
# spine. At 100 months it is about 0.8 from the fifth vertebra, and 0.08 from the fifteenth. The
# intervals are wide, and take no account of our having dropped a term.
#
# AIC prefers the curves, but cross-validation cannot tell them from lines. They reveal a shape
# that is worth testing on more children; 81 are too few to show that they predict better.
