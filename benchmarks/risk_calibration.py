"""How often 95% limits cover: for absolute risks, and for coefficients after imputation.

python benchmarks/risk_calibration.py [runs]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import gamformula as gf

ROWS, SLOPE, TREATMENT, COMPETING = 300, 0.6, -0.5, 0.4


def cohort(rng: np.random.Generator) -> pd.DataFrame:
    x, arm = rng.normal(size=ROWS), rng.integers(0, 2, ROWS)
    eta = SLOPE * x + TREATMENT * arm
    scales = [np.full(ROWS, 3.0), 2 * np.exp(-eta), np.full(ROWS, 1 / COMPETING)]
    times = rng.exponential(scales)
    data = pd.DataFrame(
        {"x": x, "arm": arm, "time": times.min(axis=0), "cause": times.argmin(axis=0)}
    )
    return data.assign(y=eta + rng.normal(size=ROWS), ill=1 * (eta + rng.logistic(size=ROWS) > 0))


def true_risk(x: np.ndarray, arm: int, other: float) -> float:
    """The mean incidence of cause 1 by time 1, where another cause has this hazard."""
    own = np.exp(SLOPE * x + TREATMENT * arm) / 2
    return float(np.mean(own / (own + other) * -np.expm1(-own - other)))


def risks(rng: np.random.Generator) -> dict[str, bool]:
    data, found = cohort(rng), {}
    models = {
        "coxph": (gf.coxph("Surv(time, cause == 1) ~ x + arm", data), 0.0),
        "survreg": (gf.survreg("Surv(time, cause == 1) ~ x + arm", data), 0.0),
        "transitions": (gf.coxph("Surv(time, factor(cause)) ~ x + arm", data), COMPETING),
    }
    for name, (fit, other) in models.items():
        row = fit.effects("x", at=1, given={"arm": 1}, type="incidence", times=1).iloc[0]
        found[f"{name}, risk"] = row["lwr"] <= true_risk(np.ones(1), 1, other) <= row["upr"]
        row = fit.contrast({"arm": 1}, {"arm": 0}, type="incidence", times=1, average=True).iloc[0]
        truth = true_risk(data.x.to_numpy(), 1, other) - true_risk(data.x.to_numpy(), 0, other)
        found[f"{name}, standardised difference"] = row["lwr"] <= truth <= row["upr"]
    return found


def pooled(rng: np.random.Generator) -> dict[str, bool]:
    """About a third of x is missing, at random given the response."""
    data, found = cohort(rng), {}
    data["status"] = 1 * (data.cause == 1)
    models = {
        "linear": (gf.lm, "y", ["y"], {}),
        "logistic": (gf.glm, "ill", ["ill"], {"family": "binomial"}),
        "Cox": (gf.coxph, "Surv(time, status)", ["status", "time"], {}),
    }
    for name, (function, response, columns, options) in models.items():
        driver = data[columns[0]]
        gaps = rng.logistic(size=ROWS) < 0.7 * (driver - driver.mean()) / driver.std() - 0.77
        rows = data[["x", "arm", *columns]].assign(x=data.x.mask(gaps))
        imputed = gf.impute(rows, m=10, seed=rng, outcome=response if name == "Cox" else None)
        low, high = function(f"{response} ~ x + arm", imputed, **options).confint("x").iloc[0]
        found[f"imputed, {name}"] = low <= SLOPE <= high
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", gf.GamformulaWarning)
    generator, runs = np.random.default_rng(1), int(sys.argv[1]) if sys.argv[1:] else 1000
    for trial in (risks, pooled):
        shares = pd.DataFrame([trial(generator) for _ in range(runs)]).mean()
        print((100 * shares).round(1).to_string(), flush=True)
