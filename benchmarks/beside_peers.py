"""Time further responses, imputation and validation beside their peers, in the same run.

    RSCRIPT=Rscript PEER_PYTHON=python python benchmarks/beside_peers.py [names]

R needs nnet, pscl, betareg, quantreg, mice and rms; the peers' Python needs statsmodels.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import gamformula as gf

X = "x1 + x2 + x3 + x4 + x5"
GAPS = ["gap1", "gap2", "gap3", "x4", "x5", "y"]
# The rows, our call, R's, and that of statsmodels. Each computes standard errors too.
JOBS = {
    "multinom": (
        100_000,
        lambda d: gf.multinom(f"factor(level) ~ {X}", d).se,
        f"vcov(nnet::multinom(factor(level) ~ {X}, d, trace = FALSE, Hess = TRUE))",
        f"smf.mnlogit('level ~ {X}', d).fit(disp=0).bse",
    ),
    "zero": (
        100_000,
        lambda d: gf.glm(f"count ~ {X}", d, family="poisson", zero="~ x1").se,
        f"pscl::zeroinfl(count ~ {X} | x1, d)",
        f"sm.ZeroInflatedPoisson.from_formula('count ~ {X}', d, "
        "exog_infl=sm.add_constant(d.x1)).fit(disp=0, maxiter=200).bse",
    ),
    "hurdle": (
        100_000,
        lambda d: gf.glm(f"count ~ {X}", d, family="negative_binomial", hurdle="~ x1").se,
        f"pscl::hurdle(count ~ {X} | x1, d, dist = 'negbin')",
        None,
    ),
    "beta": (
        100_000,
        lambda d: gf.glm(f"share ~ {X}", d, family="beta").se,
        f"betareg::betareg(share ~ {X}, d)",
        f"BetaModel.from_formula('share ~ {X}', d).fit(disp=0).bse",
    ),
    "rq": (
        100_000,
        lambda d: gf.rq(f"y ~ {X}", d, tau=0.75).se,
        f"summary(quantreg::rq(y ~ {X}, 0.75, d, method = 'fn'), se = 'nid')",
        f"smf.quantreg('y ~ {X}', d).fit(0.75).bse",
    ),
    "impute": (
        10_000,
        lambda d: gf.impute(d[GAPS], m=5, iterations=5, seed=1),
        f"mice::mice(d[c{tuple(GAPS)}], m = 5, maxit = 5, printFlag = FALSE)",
        None,
    ),
    "validate": (
        10_000,
        lambda d: gf.glm(f"ill ~ {X}", d, family="binomial").validate(100, seed=1),
        f"rms::validate(rms::lrm(ill ~ {X}, d, x = TRUE, y = TRUE), B = 100)",
        None,
    ),
}
# Each runs the job on a few rows first, so that loading its packages is not timed.
IN_R = "f <- function(d) {}; d <- read.csv('{}'); x <- f(d[1:500, ]); cat(system.time(f(d))[[3]])"
IN_PYTHON = """
import time, pandas as pd, statsmodels.api as sm, statsmodels.formula.api as smf
from statsmodels.othermod.betareg import BetaModel
f, d = lambda d: {}, pd.read_csv('{}')
f(d[:500]); start = time.perf_counter(); f(d); print(time.perf_counter() - start)
"""


def study(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x = rng.normal(size=(n, 5))
    eta = x @ np.linspace(0.4, -0.3, 5)
    chance = 1 / (1 + np.exp(-eta))
    data = pd.DataFrame(x, columns=X.split(" + ")).assign(
        y=eta + rng.standard_t(5, n),
        ill=rng.binomial(1, chance),
        level=(np.outer(eta, [0, 1, -1, 0.5]) + rng.gumbel(size=(n, 4))).argmax(axis=1),
        count=rng.poisson(rng.gamma(5, np.exp(1 + eta) / 5)) * (rng.random(n) < 0.7),
        share=rng.beta(20 * chance, 20 * (1 - chance)),
    )
    return data.assign(**{f"gap{j}": data[f"x{j}"].mask(rng.random(n) < 0.2) for j in (1, 2, 3)})


def seconds(program: str, flag: str, code: str) -> float:
    done = subprocess.run([program, flag, code], capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1])


if __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        rows, ours, in_r, in_python = JOBS[name]
        data = study(rows)
        ours(data[:500])
        start = time.perf_counter()
        ours(data)
        own = time.perf_counter() - start
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "rows.csv"), index=False)
            peers = {
                "R": seconds(os.environ.get("RSCRIPT", "Rscript"), "-e", IN_R.format(in_r, path))
            }
            if in_python:
                python = os.environ.get("PEER_PYTHON", sys.executable)
                peers["statsmodels"] = seconds(python, "-c", IN_PYTHON.format(in_python, path))
        ratios = "; ".join(
            f"{peer} takes {taken / own:.1f} times as long" for peer, taken in peers.items()
        )
        print(f"{name:9} {own:6.3f} s; {ratios}", flush=True)
