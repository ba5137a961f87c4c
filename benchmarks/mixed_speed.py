"""Time mixed models with five covariates and ten rows to a group: the best of three fits.

python benchmarks/mixed_speed.py
"""

import time

import numpy as np
import pandas as pd

import gamformula as gf

X = "x1 + x2 + x3 + x4 + x5"
JOBS = [
    (200_000, gf.lmer, f"y ~ {X} + (x1 | g)", {}),
    (1_000_000, gf.lmer, f"y ~ {X} + (x1 | g)", {}),
    (100_000, gf.lmer, f"y ~ {X} + (1 | g) + (1 | h)", {}),
    (100_000, gf.glmer, f"ill ~ {X} + (1 | g)", {"family": "binomial"}),
    (50_000, gf.coxph, f"Surv(time, status) ~ {X} + (1 | g)", {}),
]


def cohort(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x, g, h = rng.normal(size=(n, 5)), rng.integers(n // 10, size=n), rng.integers(1000, size=n)
    levels, slopes = rng.normal(size=(2, n // 10))[:, g]
    eta = x @ np.linspace(0.4, -0.3, 5) + 0.8 * levels
    event, censoring = rng.exponential(1000 * np.exp(-eta)), rng.uniform(0, 3000, n)
    return pd.DataFrame(x, columns=X.split(" + ")).assign(
        g=g,
        h=h,
        y=eta + 0.4 * (slopes * x[:, 0] + rng.normal(size=1000)[h]) + rng.normal(size=n),
        ill=eta + rng.logistic(size=n) > 0,
        time=np.ceil(np.minimum(event, censoring)),
        status=event < censoring,
    )


if __name__ == "__main__":
    for rows, call, formula, keywords in JOBS:
        data, seconds = cohort(rows), []
        for _ in range(3):
            start = time.perf_counter()
            error = call(formula, data, **keywords).se["x1"]
            seconds.append(time.perf_counter() - start)
        print(f"{rows:9,} rows  {min(seconds):5.2f} s  se {error:.5f}  {formula}", flush=True)
