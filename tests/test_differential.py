"""Random combinations of data, formula, family, weights, missing values and engine, beside R."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import gamformula as gf

# In batches, so that parallel processes can share them.
N_BATCHES, N_CASES, N_FRAMES = 4, 500, 10

TERMS = [
    *("x", "z", "u", "g", "h", "flag", "log(u)", "I(x^2)", "x:z", "g:x", "g * h", "h * z", "g / u"),
    *("ns(x, 3)", "poly(z, 2)", "bs(u, 4)", "scale(z)", "factor(k)", "ordered(k)", "cut(z, 3)"),
    *("I(x + z)", "(x + z + h)^2", "pmin(x, 0.5)", "I(x > 0)", "h:ns(u, 2)", "flag:g"),
]
# The response, R's family and ours.
FAMILIES = [
    ("normal", "gaussian()", gf.gaussian()),
    ("amount", "gaussian('log')", gf.gaussian("log")),
    ("binary", "binomial()", gf.binomial()),
    ("binary", "binomial('probit')", gf.binomial("probit")),
    ("answer", "binomial('cloglog')", gf.binomial("cloglog")),
    ("cbind(hits, misses)", "binomial()", gf.binomial()),
    ("cbind(hits, misses)", "binomial('cauchit')", gf.binomial("cauchit")),
    ("cbind(hits, misses)", "quasibinomial()", gf.quasibinomial()),
    ("count", "poisson()", gf.poisson()),
    ("I(count + 4)", "poisson('sqrt')", gf.poisson("sqrt")),
    ("I(count + 4)", "poisson('identity')", gf.poisson("identity")),
    ("count", "quasipoisson()", gf.quasipoisson()),
    ("amount", "Gamma()", gf.gamma()),
    ("amount", "Gamma('log')", gf.gamma("log")),
    ("amount", "inverse.gaussian('log')", gf.inverse_gaussian("log")),
    ("amount", "quasi('log', 'mu')", gf.quasi("log", "mu")),
]

R_CODE = """
# A smaller epsilon would also stop glm from finding aliased columns, so it is restarted instead.
tight <- glm.control(epsilon = 1e-10, maxit = 200)
restarted <- function(x, y, etastart, ...) {
  fit <- glm.fit(x, y, ...)
  for (again in 1:30) {
    last <- fit$linear.predictors
    fit <- glm.fit(x, y, etastart = last, ...)
    if (max(abs(last - fit$linear.predictors)) < 1e-9) break
  }
  fit
}
cox <- coxph.control(eps = 1e-11, iter.max = 100)
# To keep the recording small, fitted values are summed over every sixth row. All rows still count.
folded <- function(x) c(rowsum(x, (seq_along(x) - 1) %% 6))
frames <- split(frames, frames$frame)
lapply(seq_len(nrow(cases)), function(i) {
  d <- frames[[as.character(cases$frame[i])]]
  doubts <- character()
  found <- withCallingHandlers(
    tryCatch({
      m <- eval(parse(text = as.character(cases$call[i])))
      b <- coef(m)
      # survreg can leave part of its fit on an aliased column, whose coefficient it then hides.
      if (inherits(m, "survreg") && anyNA(b)) {
        frame <- model.frame(m)
        b[!is.na(b)] <- coef(lm.fit(model.matrix(terms(m), frame)[, !is.na(b)],
          m$linear.predictors, offset = model.offset(frame)))
      }
      linear <- inherits(m, "lm")
      v <- diag(vcov(m))
      list(names = I(names(b)), coef = I(unname(b)), se = I(signif(unname(sqrt(v[names(b)])), 8)),
           loglik = as.numeric(logLik(m)), aic = AIC(m), deviance = if (linear) deviance(m),
           drop1 = if (linear) I(drop1(m)[[if (inherits(m, "glm")) "Deviance" else "RSS"]]),
           fitted = if (linear) I(signif(folded(fitted(m)), 8)))
    }, error = function(e) list(error = conditionMessage(e))),
    warning = function(w) {
      doubts <<- c(doubts, conditionMessage(w))
      invokeRestart("muffleWarning")
    })
  c(found, list(doubts = I(doubts)))
})
"""


def random_frame(rng):
    n = 5 * int(rng.choice([12, 25, 60]))
    x, z = rng.normal(size=(2, n))
    eta = 0.4 * x - 0.3 * z
    hits = rng.binomial(8, 1 / (1 + np.exp(-eta)))
    ranks = (eta + rng.gumbel(size=n)).reshape(-1, 5).argsort(axis=1).argsort(axis=1)
    time = np.ceil(rng.weibull(1.3, n) * np.exp(-eta) * rng.choice([15, 1000]))
    frame = pd.DataFrame(
        {
            "x": x,
            "z": z * 10.0 ** rng.randint(-1, 2) + rng.choice([0, 50]),
            "v": z,
            "u": rng.gamma(4, size=n),
            "g": rng.choice(list("abc"), n, p=[0.45, 0.3, 0.25]),
            "h": rng.choice(["no", "yes"], n),
            "k": rng.randint(1, 5, n),
            "normal": eta + rng.normal(size=n),
            "amount": rng.gamma(6, np.exp(0.5 * eta) / 6),
            "binary": rng.binomial(1, 1 / (1 + np.exp(-eta))),
            "answer": np.where(rng.random(n) < 1 / (1 + np.exp(-eta)), "yes", "no"),
            "hits": hits,
            "misses": 8 - hits + rng.randint(0, 3, n),
            "count": rng.poisson(np.exp(1 + eta)),
            "time": time,
            "entry": np.floor(time * rng.uniform(0, 0.6, n)),
            "status": rng.binomial(1, 0.8, n),
            "set": np.arange(n) // 5,
            "case": 1 * (ranks >= rng.choice([3, 4, 4], (n // 5, 1))).ravel(),
            "grade": np.digitize(eta + rng.logistic(size=n), [-1, 0, 1]),
            "whole": rng.randint(1, 4, n),
            "real": rng.uniform(0.5, 2, n),
            "shift": rng.uniform(0, 0.2, n),
            "flag": np.where(rng.random(n) < 0.4, "off", "on"),
        }
    ).round(6)
    for name in ("x", "u", "g", "normal", "time"):
        if rng.random() < 0.4:
            frame[name] = frame[name].mask(rng.random(n) < 0.06)
    return frame


def random_case(rng):
    """R's call and ours, on a frame `d`."""
    right = " + ".join(rng.choice(TERMS, rng.randint(1, 4), replace=False))
    engine = rng.choice(["lm", "glm", "glm", "glm", "glm", "coxph", "clogit", "survreg", "polr"])
    weights, ours, theirs = rng.choice(["", "", "whole", "real"]), {}, []
    if rng.random() < 0.25:
        right += " + offset(shift)"
    if engine in ("lm", "glm") and rng.random() < 0.1:
        right += " + h - 1"
    left, function = "normal", engine
    if engine == "glm":
        left, family, ours["family"] = FAMILIES[rng.randint(len(FAMILIES))]
        theirs += [f"family = {family}", "control = tight", "method = restarted"]
        weights = "whole" if weights and ours["family"].name == "binomial" else weights
    elif engine == "coxph":
        left = rng.choice(["Surv(time, status)", "Surv(entry, time, status)"])
        right += rng.choice(["", "", " + strata(whole)", " + cluster(set)"])
        ours["ties"] = str(rng.choice(["efron", "breslow"]))
        theirs += [f"ties = '{ours['ties']}'", "control = cox"]
    elif engine == "clogit":
        left, right, weights = "case", right + " + strata(set)", ""
        theirs += ["control = cox"]
    elif engine == "survreg":
        left = "Surv(time, status)"
        ours["dist"] = str(rng.choice(["weibull", "exponential", "lognormal", "loglogistic"]))
        theirs += [f"dist = '{ours['dist']}'", "rel.tolerance = 1e-13", "maxiter = 200"]
        theirs += ["model = TRUE"]
    elif engine == "polr":
        left, function, weights = "ordered(grade)", "MASS::polr", weights and "whole"
        # R differentiates polr's likelihood numerically, which fails on a badly scaled column.
        right = re.sub(r"\bz\b", "v", right)
        theirs += ["Hess = TRUE", "control = list(reltol = 1e-15, maxit = 2000)"]
    if weights:
        ours["weights"] = str(weights)
        theirs.append(f"weights = {weights}")
    if rng.random() < 0.15:
        # R's survival models keep a level that the subset empties; we drop it, as lm does.
        ours["subset"] = "k != 2" if engine in ("lm", "glm") else "real < 1.7"
        theirs.append(f"subset = {ours['subset']}")
    formula = f"{left} ~ {right}"
    call = f"{function}({formula}, data = d{''.join(', ' + each for each in theirs)})"
    return call, str(engine), formula, ours


def numbers(values):
    return np.array(values, dtype=float)


def compare(fit, engine, want):
    """Raise an AssertionError at the first number that is not R's."""
    # R's polr takes its standard errors from finite differences.
    loose = 5e-3 if engine == "polr" else 2e-5
    coef, se = (fit.coef.dropna(), fit.se.dropna()) if engine == "polr" else (fit.coef, fit.se)
    assert list(coef.index) == want["names"]
    errors = np.where(np.isnan(numbers(want["coef"])), np.nan, numbers(want["se"]))
    np.testing.assert_allclose(coef / errors, numbers(want["coef"]) / errors, atol=loose, rtol=1e-7)
    assert (coef.isna() == np.isnan(errors)).all()
    np.testing.assert_allclose(se, errors, rtol=loose)
    likelihoods = numbers([want["loglik"], want["aic"]])
    # R's survreg counts aliased coefficients in its AIC.
    aic = fit.aic + 2 * coef.isna().sum() * (engine == "survreg")
    np.testing.assert_allclose([fit.loglik, aic], likelihoods, rtol=1e-7)
    if want["fitted"]:
        np.testing.assert_allclose(fit.deviance, want["deviance"], rtol=1e-8)
        folded = np.bincount(np.arange(len(fit.fitted)) % 6, fit.fitted)
        np.testing.assert_allclose(folded, want["fitted"], rtol=1e-5, atol=1e-7)
        if not want["doubts"]:
            table = fit.drop1()
            dropped = table["RSS" if engine == "lm" else "Deviance"]
            np.testing.assert_allclose(dropped, numbers(want["drop1"]), rtol=1e-7)


def verdict(fit, engine, want):
    """Say how a case came out: only where R's own answer is doubtful may ours differ."""
    if isinstance(fit, gf.GamformulaError):
        assert "error" in want, fit
        return "both refuse"
    if "error" in want:
        assert fit.converged
        return "R stops, we fit"
    if not fit.estimate_exists:
        assert not fit.loglik < float(want["loglik"] or "nan") - 1e-4
        # R's iterations ran off towards the same infinity.
        assert want["doubts"] or not np.nanmax(numbers(want["se"])) < 30 or engine == "polr"
        return "no estimate"
    try:
        compare(fit, engine, want)
    except AssertionError:
        if fit.loglik > float(want["loglik"] or "nan") + 1e-7 and (
            want["doubts"] or engine == "polr"
        ):
            return "R stops short of the maximum"
        raise
    return "agree"


@pytest.mark.parametrize("batch", range(N_BATCHES))
def test_random_models_agree_with_r(r, batch):
    rng = np.random.RandomState(20 + batch)
    frames = [random_frame(rng) for _ in range(N_FRAMES)]
    cases = [(number % N_FRAMES, *random_case(rng)) for number in range(N_CASES)]
    answers = r(
        R_CODE,
        digits=11,
        frames=pd.concat([frame.assign(frame=number) for number, frame in enumerate(frames)]),
        cases=pd.DataFrame([case[:2] for case in cases], columns=["frame", "call"]),
    )
    verdicts, failures = [], []
    for (number, call, engine, formula, keywords), want in zip(cases, answers, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gf.GamformulaWarning)
            try:
                fit = getattr(gf, engine)(formula, frames[number], **keywords)
            except gf.GamformulaError as error:
                fit = error
            try:
                verdicts.append(verdict(fit, engine, want))
            except AssertionError as error:
                failures.append(f"frame {number}: {call}\n{error!s:.400}")
    counts = pd.Series(verdicts).value_counts()
    print(counts.to_string())
    if failures:
        pytest.fail(f"{len(failures)} disagree:\n" + "\n\n".join(failures[:15]), pytrace=False)
    assert counts["agree"] > 0.95 * N_CASES
