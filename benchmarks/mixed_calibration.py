"""How often tests reject and limits cover in mixed models with 24 groups.

    python benchmarks/mixed_calibration.py [--runs 2000] [--seed 1]

Groups have 3 to 12 rows. `arm` differs between groups and has no effect; `x` varies within them.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import gamformula as gf

GROUPS, SLOPE, SD = 24, 0.5, 0.8
SD_NAME = "sd_(Intercept)|g"
Outcomes = dict[str, bool]


def study(rng: np.random.Generator, slope_sd: float = 0.0, sd: float = SD) -> pd.DataFrame:
    g = np.repeat(np.arange(GROUPS), rng.integers(3, 13, GROUPS))
    x, (levels, slopes) = rng.normal(size=len(g)), rng.normal(size=(2, GROUPS))
    eta = sd * levels[g] + (SLOPE + slope_sd * slopes[g]) * x
    return pd.DataFrame({"g": g, "x": x, "arm": g % 2, "eta": eta})


def covers(fit: gf.Fit, name: str, truth: float, method: str = "profile") -> bool:
    low, high = fit.confint(name, method=method).iloc[0]
    return bool(low <= truth <= high)


def rejects(fit: gf.Fit, test: str) -> bool:
    return bool(fit.drop1(["arm"], test).iloc[-1, -1] < 0.05)


def linear(rng: np.random.Generator, bar: str, slope_sd: float) -> Outcomes:
    data = study(rng, slope_sd)
    fit = gf.lmer(f"y ~ x + arm + {bar}", data.assign(y=data.eta + rng.normal(size=len(data))))
    return {
        "arm rejected, Satterthwaite": rejects(fit, "F"),
        "arm rejected, Kenward-Roger": rejects(fit.update(ddf="kenward-roger"), "F"),
        "arm rejected, likelihood ratio": rejects(fit, "LRT"),
        "arm covered, Wald": covers(fit, "arm", 0, "wald"),
        "x covered, Wald": covers(fit, "x", SLOPE, "wald"),
        "x covered, profile": covers(fit, "x", SLOPE),
        "sd covered, profile": covers(fit, SD_NAME, SD),
    }


def by_likelihood(fit: gf.Fit) -> Outcomes:
    return {
        "arm rejected, likelihood ratio": rejects(fit, "LRT"),
        "arm covered, profile": covers(fit, "arm", 0),
        "x covered, profile": covers(fit, "x", SLOPE),
        "sd covered, profile": covers(fit, SD_NAME, SD),
    }


def logistic(rng: np.random.Generator) -> Outcomes:
    data = study(rng)
    data["y"] = data.eta + rng.logistic(size=len(data)) > 0
    return by_likelihood(gf.glmer("y ~ x + arm + (1 | g)", data, family="binomial"))


def frailty(rng: np.random.Generator) -> Outcomes:
    data = study(rng)
    event, censoring = rng.exponential(np.exp(-data.eta)), rng.exponential(3, len(data))
    data = data.assign(time=np.minimum(event, censoring), status=event < censoring)
    return by_likelihood(gf.coxph("Surv(time, status) ~ x + arm + (1 | g)", data))


def no_variance(rng: np.random.Generator) -> Outcomes:
    data = study(rng, sd=0)
    fit = gf.lmer("y ~ x + arm + (1 | g)", data.assign(y=data.eta + rng.normal(size=len(data))))
    return {"variance rejected": bool(fit.drop1(["(1 | g)"]).iloc[-1, -1] < 0.05)}


MODELS: dict[str, Callable[[np.random.Generator], Outcomes]] = {
    "intercepts": lambda rng: linear(rng, "(1 | g)", 0),
    "slopes": lambda rng: linear(rng, "(x | g)", 0.5),
    "logistic": logistic,
    "Cox": frailty,
    "no variance": no_variance,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.GamformulaWarning)
    for name in options.models:
        rng = np.random.default_rng(options.seed)
        shares = pd.DataFrame([MODELS[name](rng) for _ in range(options.runs)]).mean()
        for outcome, share in shares.items():
            print(f"{name:12} {outcome:32} {share:6.1%}", flush=True)


if __name__ == "__main__":
    main()
