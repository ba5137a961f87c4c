"""300 random additive models beside mgcv: our criterion is as good, and nothing warns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf

TERMS = [
    "s(x) + s(z)",
    "te(x, z) + u",
    "s(x, bs = 'cr') + s(z, bs = 'ps') + s(g, bs = 're')",
    "s(x, bs = 'cr') + s(z, bs = 'cr') + ti(x, z)",
    "f + s(x, by = f, k = 6) + s(z, bs = 'cc')",
    "te(x, z, k = c(6, 4)) + s(g, bs = 're')",
    "s(x, z, k = 15) + s(u, k = 5)",
    "s(x) + s(g, bs = 're') + s(g, u, bs = 're')",
    "te(x, z, u, k = 3)",
    "s(x, by = u, k = 7) + s(z, k = 12)",
]
FAMILIES = {
    "gaussian()": "gaussian",
    "poisson()": "poisson",
    "binomial()": "binomial",
    "Gamma('log')": gf.gamma("log"),
    "nb()": "negative_binomial",
    "cox.ph()": None,
}
COUNT = 300
MGCV = """
suppressMessages(library(mgcv))
fit <- function(d) {
  m <- gam(as.formula(paste("y ~", d$terms[1])), eval(str2lang(as.character(d$family[1]))), d,
           weights = event, method = as.character(d$method[1]), select = d$select[1] == 1)
  list(score = unname(m$gcv.ubre), edf = sum(m$edf), first = m$linear.predictors[1:4])
}
unname(lapply(split(designs, designs$seed), function(d) suppressWarnings(fit(d))))
"""


def design(seed):
    rng = np.random.RandomState(seed)
    n, family = rng.choice([120, 200, 400]), list(FAMILIES)[seed // len(TERMS) % len(FAMILIES)]
    x, z, u = rng.uniform(size=n), rng.beta(2, 3, n), rng.normal(size=n)
    g, f, size = rng.randint(0, 12, n), rng.randint(0, 2, n), rng.choice([0, 0.4, 1], 5)
    eta = size[0] * np.sin(rng.uniform(2, 9) * x) + 2 * size[1] * z + 0.3 * size[2] * u
    eta += size[3] * np.cos(4 * x) * np.sin(5 * z) + 0.6 * size[4] * rng.normal(size=12)[g]
    eta, event = eta - eta.mean(), np.ones(n)
    y = {
        "gaussian()": lambda: eta + rng.normal(size=n),
        "poisson()": lambda: rng.poisson(np.exp(0.5 + eta)),
        "binomial()": lambda: rng.uniform(size=n) < 1 / (1 + np.exp(-eta)),
        "Gamma('log')": lambda: 0.01 + rng.gamma(3, np.exp(eta)),
        "nb()": lambda: rng.poisson(rng.gamma(2, np.exp(0.5 + eta))),
        "cox.ph()": lambda: 0.01 + rng.exponential(np.exp(-eta)),
    }[family]()
    if family == "cox.ph()":
        event = rng.uniform(size=n) < 0.8
    data = pd.DataFrame({"y": 1.0 * y, "x": x, "z": z, "u": u, "event": 1.0 * event}).round(4)
    data = data.assign(g=[f"g{j:02}" for j in g], f=np.array(["a", "b"])[f])
    rounds = seed // (len(TERMS) * len(FAMILIES))
    # mgcv has no ML for a Cox model.
    how = {
        "method": "ML" if rounds == 3 and FAMILIES[family] else "REML",
        "select": int(rounds == 4),
    }
    return data.assign(seed=seed, family=family, terms=TERMS[seed % len(TERMS)], **how)


def fit_to(data):
    terms, family, method, select = data.loc[0, ["terms", "family", "method", "select"]]
    options = {"smoothing": method, "select": bool(select)}
    if FAMILIES[family] is None:
        return gf.coxph(f"Surv(y, event) ~ {terms}", data, ties="breslow", **options)
    return gf.gam(f"y ~ {terms}", data, family=FAMILIES[family], **options)


@pytest.fixture(scope="module")
def cases(r):
    designs = [design(seed) for seed in range(COUNT)]
    return list(zip(designs, r(MGCV, digits=8, designs=pd.concat(designs)), strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(COUNT))
def test_the_criterion_is_mgcvs_or_better(cases, seed):
    data, theirs = cases[seed]
    fit = fit_to(data)
    assert fit.converged
    assert fit.smoothing_score < theirs["score"] + 0.01
    if fit.smoothing_score > theirs["score"] - 0.001:
        assert_allclose(np.diff(fit.linear_predictor[:4]), np.diff(theirs["first"]), atol=0.03)
