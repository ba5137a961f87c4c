"""Time and peak memory beside R and Python peers, each in a process of its own.

    python benchmarks/compare.py [ROWS]

R is `$RSCRIPT` (with survival, gam and mgcv); the Python peers are in `$PEER_PYTHON` (statsmodels,
glum, lifelines, pygam). A peer that is missing or fails gets NaN. Memory is the rise of the
peak resident size over that with the data loaded, as Linux reports it.
"""

import os
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
from study import FACTORS, MEASURES, MODELS, simulate
from tabulate import tabulate

import gamformula as gf
from gamformula.fit import model_of

PATIENCE = 90
PYTHON = """
import ctypes, gc, sys, time, warnings, pandas as pd
warnings.simplefilter("ignore")
{imports}
def resident(field):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if field in line)
whole = pd.read_csv(sys.argv[1], dtype=dict.fromkeys({factors}, "category"))
d = whole[:20_000]
{job}
d = whole
gc.collect(), ctypes.CDLL(None).malloc_trim(0)
open("/proc/self/clear_refs", "w").write("5")
before, start = resident("VmRSS"), time.perf_counter()
{job}
print(time.perf_counter() - start, resident("VmHWM") - before)
"""
R = """
suppressMessages({imports})
resident <- function(field)
  as.numeric(gsub("[^0-9]", "", grep(field, readLines("/proc/self/status"), value = TRUE)))
d <- read.csv(commandArgs(TRUE), stringsAsFactors = TRUE)
invisible(gc()); cat("5", file = "/proc/self/clear_refs"); before <- resident("VmRSS")
cat(system.time({job})[["elapsed"]], resident("VmHWM") - before)
"""


def peers(name):
    """Each peer's imports and job. Those in Python are not asked for standard errors."""
    model = MODELS[name]
    formula, family = model.formula, model.family
    glum = (
        "import glum",
        f"glum.GeneralizedLinearRegressor(family={family!r}, alpha=0, formula={formula!r}, "
        "drop_first=True).fit(d)",
    )
    return {
        "logistic": {
            "R glm": ("library(stats)", f"glm({formula}, binomial, d)"),
            "statsmodels": (
                "import statsmodels.formula.api as smf",
                f"smf.logit({formula!r}, d).fit(disp=0)",
            ),
            "glum": glum,
        },
        "800 levels": {"glum": glum},
        "Cox": {
            "R survival": ("library(survival)", f"coxph({formula}, d)"),
            "lifelines": (
                "import lifelines",
                f"lifelines.CoxPHFitter().fit(d[{[*MEASURES, 'days', 'died']}], 'days', 'died')",
            ),
        },
        "matched 1:3": {
            "R survival": ("library(survival)", f"clogit({formula}, d, method = 'breslow')")
        },
        "splines": {
            "R gam": ("library(gam)", f"gam({formula}, binomial, d)"),
            "pyGAM": (
                "from pygam import LogisticGAM, s, l",
                "LogisticGAM(s(0) + s(1) + s(2) + l(3)).fit(d[['age', 'm0', 'm1', 'm2']], d.ill)",
            ),
        },
        "REML": {"R bam": ("library(mgcv)", f"bam({formula}, binomial, d, discrete = TRUE)")},
    }[name]


def run(contender, imports, job, data):
    """Seconds and megabytes; NaN if the contender fails or outlasts our patience."""
    in_r, script = contender.startswith("R "), data.with_name("job")
    # A first small fit pays for whatever a Python package imports on first use.
    text = (R if in_r else PYTHON).format(imports=imports, job=job, factors=FACTORS)
    script.write_text(text)
    python = os.environ.get("PEER_PYTHON", sys.executable)
    python = sys.executable if contender == "gamformula" else python
    program = os.environ.get("RSCRIPT", "Rscript") if in_r else python
    try:
        output = subprocess.check_output([program, script, data], timeout=PATIENCE)
    except (OSError, subprocess.SubprocessError):
        return np.nan, np.nan
    seconds, kilobytes = map(float, output.split()[-2:])
    return seconds, kilobytes / 1024


def one_product(model, frame):
    """The time of one dense X'WX of this model's width."""
    width = len(model_of(eval(model.call, {"gf": gf, "d": frame[:20_000]})).params)
    # A wide design is timed on some of its rows, to keep it in memory.
    rows = min(len(frame), 20_000_000 // width)
    x, w = np.ones((rows, width)), np.ones((rows, 1))
    return min(timeit.repeat(lambda: x.T @ (w * x), number=1, repeat=3)) * len(frame) / rows


def main(rows=200_000):
    frame, table = simulate(rows), []
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "study.csv")
        frame.to_csv(data, index=False, float_format="%.6g")
        for name, model in MODELS.items():
            product = one_product(model, frame)
            ours = {"gamformula": ("import gamformula as gf", model.call + ".se")}
            found = {who: run(who, *job, data) for who, job in (ours | peers(name)).items()}
            for who, (seconds, megabytes) in found.items():
                ratio = seconds / found["gamformula"][0]
                table.append([name, who, seconds, ratio, seconds / product, megabytes])
    headers = ["Model", "Package", "Seconds", "Times ours", "Times one X'WX", "Peak MB"]
    print(tabulate(table, headers, "pipe", floatfmt=("", "", ".2f", ".1f", ".1f", ".0f")))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
