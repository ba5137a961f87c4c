"""Cox and matched fits beside R's survival package, on simulated data."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import gamformula as gf

RESPONSES = ("Surv(stop, event)", "Surv(start, stop, event)")
EXTRAS = ("", " + offset(o)", " + strata(g) + offset(o)", " + strata(g) + cluster(id)")
CASES = [
    (f"{response} ~ x + b + f{extra}", "efron" if number % 4 else "breslow", weights)
    for number, (response, extra, weights) in enumerate(
        product(RESPONSES, EXTRAS, ("one", "whole", "real"))
    )
]

R_COX = """
lapply(seq_len(nrow(cases)), function(i) {
  d$w <- as.numeric(d[[as.character(cases$weights[i])]])
  f <- as.formula(as.character(cases$formula[i]))
  ties <- as.character(cases$ties[i])
  m <- coxph(f, d, weights = w, ties = ties, model = TRUE)
  null <- coxph(f, d, weights = w, ties = ties, model = TRUE, iter.max = 0)
  score <- m$score
  m <- coxph(f, d, weights = w, ties = ties, model = TRUE, init = coef(m))
  # R's own robust score test leaves the offset out of its variance.
  u <- rowsum(resid(null, "score") * d$w, if (grepl("cluster", cases$formula[i])) d$id else 1:150)
  robust <- if (!is.null(m$rscore)) colSums(u) %*% solve(crossprod(u), colSums(u))
  # R centres the offset within strata, with se.fit, and even for reference = "zero".
  s <- summary(m)
  events <- which(d$event == 1)
  stratum <- if (grepl("strata", cases$formula[i])) d$g[events] else 0 * events
  back <- order(order(stratum, d$stop[events]))
  both <- function(...) cbind(predict(m, ...), predict(m, ..., se.fit = TRUE)$se.fit)
  curve <- survfit(m, new[1, ])
  list(table = unname(s$coefficients), loglik = c(null$loglik[1], m$loglik[2]),
    lp = m$linear.predictors,
    tests = unname(c(2 * (m$loglik[2] - null$loglik[1]), coef(m) %*% solve(vcov(m), coef(m)),
      score, robust)),
    concordance = unname(m$concordance[c("concordance", "std")]),
    martingale = unname(resid(m)), score = unname(resid(m, "score")),
    dfbetas = unname(resid(m, "dfbetas")), partial = unname(resid(m, "partial")),
    schoenfeld = unname(resid(m, "schoenfeld"))[back, ],
    scaledsch = unname(resid(m, "scaledsch"))[back, ],
    zph = lapply(c("km", "rank", "log"), function(t) unname(cox.zph(m, t)$table)),
    basehaz = basehaz(m, centered = FALSE)$hazard, centred = basehaz(m)$hazard,
    own = unname(both()), risk = predict(m, new, type = "risk"), new = unname(both(new)),
    sample = unname(both(new, reference = "sample")),
    zero = unname(both(new, reference = "zero")) +
      cbind(rep(mean(d$o) * grepl("offset", cases$formula[i]), 6), 0),
    terms = unname(predict(m, new, type = "terms", se.fit = TRUE)$se.fit),
    expected = t(sapply(1:6, function(j) with(survfit(m, new[j, ]), {
      ends <- findInterval(c(new$start[j] * (ncol(m$y) == 3), new$stop[j]), time) + 1
      c(diff(c(0, cumhaz)[ends]), c(0, std.err)[ends[2]])
    }))),
    curve = with(curve, cbind(time, n.risk, n.event, surv, lower, upper)))
})
"""


def cohort(seed, n):
    rng = np.random.RandomState(seed)
    x, stop = rng.normal(3, 1, n), rng.randint(2, 25, n)
    return pd.DataFrame(
        {
            "stop": stop,
            "start": (stop - rng.randint(1, 20, n)).clip(0),
            "event": (rng.random(n) < x / 5).astype(int),
            "x": x,
            "b": rng.randint(0, 2, n),
            "f": rng.choice(list("pqr"), n),
            "g": rng.choice(list("ABC"), n, p=[0.6, 0.25, 0.15]),
            "o": rng.normal(1, 0.3, n),
            "id": rng.randint(0, n // 3, n),
            "one": 1,
            "whole": rng.randint(1, 4, n),
            "real": rng.uniform(0.3, 2, n),
        }
    )


@pytest.fixture(scope="module")
def answers(r):
    cases = pd.DataFrame(CASES, columns=["formula", "ties", "weights"])
    found = r(R_COX, digits=9, d=cohort(1, 150), new=cohort(2, 6), cases=cases)
    return dict(zip(CASES, found, strict=True))


def disagreements(ours, theirs):
    def agree(value, expected):
        size = np.abs(expected).max()
        return np.shape(value) == expected.shape and np.allclose(value, expected, 1e-6, 1e-7 * size)

    return [k for k, value in ours.items() if not agree(value, np.array(theirs[k], dtype=float))]


@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_cox(answers, case):
    formula, ties, weights = case
    fit, new = gf.coxph(formula, cohort(1, 150), ties=ties, weights=weights), cohort(2, 6)
    curve = fit.survfit(new[:1]).table
    from_zero = fit.predict(new.assign(start=0), "expected", se_fit=True)
    ours = {
        "table": fit.summary().coefficients,
        "loglik": [-fit.null_deviance / 2, fit.loglik],
        "lp": fit.linear_predictor,
        "tests": fit.summary().tests["statistic"],
        "concordance": [fit.concordance, fit.concordance_se],
        "zph": [fit.zph(transform).table for transform in ("km", "rank", "log")],
        "basehaz": fit.basehaz()["hazard"],
        "centred": fit.basehaz(centered=True)["hazard"],
        "own": fit.predict(se_fit=True),
        "new": fit.predict(new, se_fit=True),
        "risk": fit.predict(new, "risk"),
        "sample": fit.predict(new, se_fit=True, reference="sample"),
        "zero": fit.predict(new, se_fit=True, reference="zero"),
        "terms": fit.predict(new, "terms", se_fit=True)["se_fit"],
        "expected": np.column_stack([fit.predict(new, "expected"), from_zero["se_fit"]]),
        "curve": curve[["time", "n_risk", "n_event", "surv", "lower", "upper"]],
    }
    kinds = ("martingale", "score", "dfbetas", "partial", "schoenfeld", "scaledsch")
    ours |= {kind: fit.residuals(kind) for kind in kinds}
    assert disagreements(ours, answers[case]) == []


R_EXACT = """
if (!inherits(m, "coxph")) class(m) <- "coxph"
s <- summary(m)
list(table = unname(s$coefficients), loglik = m$loglik[2], lp = unname(predict(m)),
  tests = unname(c(s$logtest[1], m$wald.test, s$sctest[1])), concordance = unname(s$concordance))
"""


@pytest.mark.parametrize(
    ("model", "formula", "keywords", "in_r"),
    [
        ("coxph", "Surv(stop, event) ~ x + f + strata(g)", {"ties": "exact"}, ", ties = 'exact'"),
        (
            "coxph",
            "Surv(start, stop, event) ~ x + strata(g)",
            {"ties": "exact"},
            ", ties = 'exact'",
        ),
        ("clogit", "event ~ x + b + f + offset(o) + strata(id)", {}, ""),
        ("clogit", "event ~ x * b + strata(g, f)", {}, ""),
    ],
)
def test_exact_likelihoods(r, model, formula, keywords, in_r):
    data = cohort(3, 90)
    theirs = r(f"m <- {model}({formula}, d{in_r}, eps = 1e-11)" + R_EXACT, d=data)
    fit = getattr(gf, model)(formula, data, **keywords)
    ours = {
        "table": fit.summary().coefficients,
        "loglik": fit.loglik,
        "lp": fit.predict(),
        "tests": fit.summary().tests["statistic"],
        "concordance": [fit.concordance, fit.concordance_se],
    }
    assert disagreements(ours, theirs) == []
