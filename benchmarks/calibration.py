"""How often 5% tests of a smooth with no effect reject, and how much of a curve 95% bands cover.

    python benchmarks/calibration.py [--replicates N] [--jobs N] [--only gaussian] [--groups-only]

The bands are those of x, whose effect is one period of a sine. The tests are those of z, which has
no effect, in a model with the sine as a covariate. The "groups" lines test a term that differs only
between 24 groups, beside their random effect: with no effect, and then with one.
"caveat" is how often the summary says that the usual band may cover too seldom.
Exit status 1: a figure is outside its target.
"""

import argparse
import sys
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import gamformula as gf

ROWS, SET_SIZE, GROUPS = 400, 4, 24
TARGETS = dict.fromkeys(("term", "nonlinear", "anova"), (0.03, 0.07))
TARGETS |= dict.fromkeys(("unconditional", "without caveat"), (0.92, 0.99))
SPLINES = ("s({}, 4)", "s({})")
MODELS = {
    "gaussian": (gf.gam, "y ~ {}", (*SPLINES, "lo({})", "supsmu({})")),
    "binomial": (partial(gf.gam, family="binomial"), "binary ~ {}", SPLINES),
    "matched": (gf.clogit, "case ~ {} + strata(set)", SPLINES),
    "Cox": (gf.coxph, "Surv(time, status) ~ {}", SPLINES),
}


def study(seed: int) -> pd.DataFrame:
    """Responses of every kind, all with the linear predictor `truth`."""
    rng = np.random.default_rng([1983, seed])
    x, z = rng.uniform(size=(2, ROWS))
    eta = np.sin(2 * np.pi * x)
    race = (eta + rng.gumbel(size=ROWS)).reshape(-1, SET_SIZE)
    event, censor = rng.exponential(np.exp(-eta)), rng.exponential(3, ROWS)
    columns = {
        "y": eta + rng.normal(size=ROWS),
        "binary": eta + rng.logistic(size=ROWS) > 0,
        "case": (race == race.max(axis=1, keepdims=True)).ravel(),
        "time": np.minimum(event, censor),
        "status": event <= censor,
    }
    sets = np.arange(ROWS) // SET_SIZE
    return pd.DataFrame(columns).assign(x=x, z=z, set=sets, truth=eta - eta.mean())


def outcomes(seed: int, model: str, smooth: str) -> dict[str, float]:
    """Whether each test of z rejects, the share of x's rows in each band, and any caveat."""
    data, (function, formula, _) = study(seed), MODELS[model]
    real, idle = smooth.format("x"), smooth.format("z")
    null, fit = (function(formula.format(terms), data) for terms in (f"truth + {idle}", real))
    tests = null.summary().smooths.loc[idle]

    def covered(unconditional: bool) -> float:
        terms = fit.predict(type="terms", se_fit=True, unconditional=unconditional)
        return np.mean(abs(terms["fit"][real] - data["truth"]) <= 1.96 * terms["se_fit"][real])

    return {
        "term": tests["p_value"] < 0.05,
        "nonlinear": tests["p_nonlinear"] < 0.05,
        "anova": null.anova().loc[idle].iloc[-1] < 0.05,
        "coverage": covered(False),
        "unconditional": covered(True),
        "caveat": "Bands may cover" in str(fit.summary()),
    }


def between_groups(seed: int, model: str, effect: float) -> list[bool]:
    """Whether the summary, `drop1` and `anova` each reject a term that is constant in groups."""
    rng = np.random.default_rng([2016, seed])
    group = np.repeat(np.arange(GROUPS), 8)
    eta = effect * (group % 2) + rng.normal(size=GROUPS)[group]
    data = {
        "arm": group % 2,
        "group": group,
        "y": eta + rng.normal(size=len(eta)),
        "binary": eta + rng.logistic(size=len(eta)) > 0,
        "time": rng.exponential(np.exp(-eta)),
        "status": rng.uniform(size=len(eta)) < 0.9,
    }
    function, formula, _ = MODELS[model]
    fit = function(formula.format('arm + s(factor(group), bs = "re")'), data)
    tables = fit.summary().coefficients, fit.drop1(), fit.anova()
    return [table.loc["arm"].iloc[-1] < 0.05 for table in tables]


def groups_line(model: str, replicates: int, jobs: int) -> bool:
    """Print the size and the power of those tests, and say whether they miss their targets."""
    size, power = (
        np.mean(
            Parallel(jobs)(
                delayed(between_groups)(seed, model, effect) for seed in range(replicates)
            ),
            axis=0,
        )
        for effect in (0.0, 1.2)
    )
    missed = not (size[1:].min() >= 0.03 and size[1:].max() <= 0.08 and power[1] >= power[0] - 0.02)
    tests = zip(("summary", "drop1", "anova"), size, power, strict=True)
    figures = "  ".join(
        f"{name} {rejects:5.1%}, power {finds:5.1%}" for name, rejects, finds in tests
    )
    print(f"{model:9} groups    {figures}{' MISSED' if missed else ''}", flush=True)
    return missed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", choices=MODELS, nargs="+", default=list(MODELS))
    parser.add_argument("--groups-only", action="store_true")
    asked = parser.parse_args()
    missed = False
    for model in asked.only:
        if model != "matched":
            missed |= groups_line(model, asked.replicates, asked.jobs)
        for smooth in () if asked.groups_only else MODELS[model][2]:
            jobs = (delayed(outcomes)(seed, model, smooth) for seed in range(asked.replicates))
            studies = pd.DataFrame(Parallel(asked.jobs)(jobs))
            shares, line = studies.mean(), f"{model:9} {smooth.format('x'):9}"
            if len(quiet := studies[~studies["caveat"]]) >= 50:
                shares["without caveat"] = quiet["coverage"].mean()
            for name, share in shares.items():
                low, high = TARGETS.get(name, (0, 1))
                missed |= not low <= share <= high
                line += f"  {name} {share:5.1%}{'' if low <= share <= high else ' MISSED'}"
            print(line.rstrip(), flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
