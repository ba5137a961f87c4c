"""300 random designs beside lme4: unbalanced, often singular, and often with few groups."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf

BARS = [
    *("(1 | g)", "(x | g)", "(x || g)", "(0 + x | g)", "(1 | g) + (1 | h)", "(1 | g/h)"),
    *("(x | g) + (1 | h)", "(x + z | g)", "(f | g)", "(1 | g:h) + (x | g)"),
]
KINDS = ["REML", "REML", "ML", "binomial", "REML", "poisson"]
COUNT = 300
LME4 = """
suppressMessages(library(lmerTest))
fit <- function(d) {
  f <- as.formula(as.character(d$formula[1])); kind <- as.character(d$kind[1])
  m <- if (kind %in% c("REML", "ML")) {
    lmer(f, d, REML = kind == "REML",
         control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9)))
  } else {
    glmer(f, d, family = kind,
          control = glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-8)))
  }
  v <- as.data.frame(VarCorr(m))
  list(loglik = c(logLik(m)), table = unname(coef(summary(m))[, 1:3]), singular = isSingular(m),
       grp = I(v$grp), vcov = I(v$vcov))
}
unname(lapply(split(designs, designs$seed), function(d) suppressMessages(suppressWarnings(fit(d)))))
"""


def design(seed):
    rng = np.random.RandomState(seed)
    bars, m = BARS[seed % len(BARS)], rng.choice([3, 5, 8, 15, 30])
    g = np.repeat(np.arange(m), 5 + rng.poisson(rng.uniform(1, 8, m)))
    n, h = len(g), rng.randint(0, 3 if "g:h" in bars or "/" in bars else 6, len(g))
    x, z = rng.normal(size=n) + rng.choice([0, 2]), rng.normal(size=n)
    f, w, level = rng.randint(0, 2, n), rng.normal(size=m)[g], rng.normal(size=m)
    sd = rng.choice([0, 0.3, 1, 2], 4)
    slope = rng.choice([0, 0.7, 1]) * level + rng.choice([0, 1]) * rng.normal(size=m)
    eta = 0.3 * x + 0.3 * f + sd[0] * level[g] + 0.5 * sd[1] * slope[g] * x
    eta += sd[2] * rng.normal(size=6)[h] + 0.5 * sd[3] * rng.normal(size=(m, 6))[g, h]
    kind, y = KINDS[seed // len(BARS) % len(KINDS)], eta + rng.normal(size=n)
    if kind == "binomial":
        y = rng.binomial(4, 1 / (1 + np.exp(-0.6 * eta)))
    elif kind == "poisson":
        y = rng.poisson(np.exp(0.7 + 0.3 * eta.clip(-8, 8)))
    data = pd.DataFrame({"y": 1.0 * y, "x": x, "z": z, "w": w, "g": g, "h": h}).round(4)
    formula = f"{'cbind(y, 4 - y)' if kind == 'binomial' else 'y'} ~ x + f + w + {bars}"
    return data.assign(f=np.array(["a", "b"])[f], seed=seed, kind=kind, formula=formula)


@pytest.fixture(scope="module")
def cases(r):
    designs = [design(seed) for seed in range(COUNT)]
    return list(zip(designs, r(LME4, digits=9, designs=pd.concat(designs)), strict=True))


@pytest.mark.parametrize("seed", range(COUNT))
def test_the_fit_is_lme4s_or_has_the_higher_likelihood(cases, seed):
    data, theirs = cases[seed]
    formula, kind = data.loc[0, ["formula", "kind"]]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        if "ML" in kind:
            fit = gf.lmer(formula, data, reml=kind == "REML")
        else:
            fit = gf.glmer(formula, data, family=kind)
    assert fit.converged
    assert all("singular fit" in str(doubt.message) for doubt in doubts)
    assert fit.loglik > theirs["loglik"] - 2e-6
    if fit.loglik > theirs["loglik"] + 1e-5:
        return
    coef, se, df = np.transpose(theirs["table"])
    assert_allclose(fit.coef / se, coef / se, atol=2e-3)
    assert doubts or not theirs["singular"]
    assert fit.var_corr["grp"].tolist() == theirs["grp"]
    assert_allclose(fit.var_corr["vcov"], theirs["vcov"], rtol=5e-3, atol=1e-3)
    # For a singular glmer, lme4 holds the variances fixed, where we invert the whole Hessian.
    if "ML" in kind:
        assert_allclose(fit.se, se, rtol=2e-3)
        assert_allclose(fit.tidy()["df"], df, rtol=2e-3)
