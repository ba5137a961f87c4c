"""A simulated study, and the models that the speed and memory benchmarks fit to it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

MEASURES = [f"m{j}" for j in range(8)]
LINEAR = " + ".join(MEASURES)


def simulate(rows: int, seed: int = 0) -> pd.DataFrame:
    """Eight correlated measures, an age, two factors, and an outcome of each kind."""
    rng = np.random.default_rng(seed)
    measures = rng.normal(size=(rows, 8)).cumsum(axis=1) / np.sqrt(np.arange(1, 9))
    frame = pd.DataFrame(measures, columns=MEASURES)
    frame["age"] = rng.uniform(18, 85, rows)
    region, clinic = rng.integers(30, size=rows), rng.integers(800, size=rows)
    risk = measures @ rng.uniform(-0.3, 0.3, 8) + np.cos(frame["age"].to_numpy() / 12) / 2
    risk += np.abs(measures[:, 0]) / 3 + region / 60
    death, leaving = rng.exponential(np.exp(6 - risk)), rng.exponential(700, rows)
    drawn = (risk + rng.gumbel(size=rows)).reshape(-1, 4).argmax(axis=1)
    return frame.assign(
        region=pd.Categorical.from_codes(region, [f"r{k:02}" for k in range(30)]),
        clinic=pd.Categorical.from_codes(clinic, [f"c{k:03}" for k in range(800)]),
        ill=(rng.logistic(size=rows) < risk - 1).astype(int),
        visits=rng.poisson(np.exp(risk / 2 + rng.normal(0, 0.2, 800)[clinic])),
        days=np.ceil(np.minimum(death, leaving)),
        died=(death < leaving).astype(int),
        group=np.arange(rows) // 4,
        case=np.eye(4, dtype=int)[drawn].ravel(),
    )


@dataclass(frozen=True)
class Model:
    """Our call on a frame `d`, and how many dense numeric columns its design has."""

    function: str
    formula: str
    family: str | None
    dense: int

    @property
    def call(self) -> str:
        family = "" if self.family is None else f", family={self.family!r}"
        return f"gf.{self.function}({self.formula!r}, d{family})"


MODELS = {
    "logistic": Model("glm", f"ill ~ {LINEAR} + region", "binomial", 9),
    "800 levels": Model("glm", f"visits ~ {LINEAR} + clinic", "poisson", 9),
    "Cox": Model("coxph", f"Surv(days, died) ~ {LINEAR}", None, 8),
    "matched 1:3": Model("clogit", f"case ~ {LINEAR} + strata(group)", None, 8),
    "splines": Model("gam", "ill ~ s(age, 4) + s(m0, 4) + s(m1, 4) + m2", "binomial", 5),
    "REML": Model(
        "gam", "ill ~ s(age, bs='cr') + s(m0, bs='cr') + s(m1, bs='cr') + m2", "binomial", 5
    ),
}
