"""R's answers, recorded so that the tests compare with them on every run and need no R.

A test calls the fixture `r(code, **frames)`, which gives the last value of the code through JSON.
The answers of `test_x.py` are in `recorded/test_x.json` beside it. Each is found by its code and
its frames, so a change to either fails the test until the module is recorded again:

    python tests/recordings.py [test modules]     # or: make record

Inputs must be the same everywhere. Draw them from `np.random.RandomState`, whose streams NumPy
has frozen, and not from `default_rng` or Hypothesis. Pass computed floats in a frame, where the
last bits may differ, and not in the code. Pass nothing that this package estimated.
"""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

RECORDING = "GAMFORMULA_RECORD_R"
PRELUDE = """
suppressMessages({ library(splines); library(survival) })
invisible(Sys.setlocale("LC_COLLATE", "C"))
"""
WIDTH = 1000


def run_r(code, frames, digits):
    """The last value of the code, and the versions of what computed it."""
    program = shutil.which(os.environ.get("RSCRIPT", "Rscript"))
    assert program, "Recording needs R. Set RSCRIPT to its Rscript."
    with tempfile.TemporaryDirectory() as folder:
        lines = [PRELUDE]
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            lines.append(
                f'{name} <- read.csv("{name}.csv", stringsAsFactors = TRUE, na.strings = "")'
            )
        lines.append(f"""answer <- {{\n{code}\n}}
            used <- setdiff(loadedNamespaces(), rownames(installed.packages(priority = "base")))
            versions <- sapply(c("base", sort(used)), function(p) format(packageVersion(p)))
            jsonlite::write_json(list(answer, as.list(versions)), "answer.json",
              digits = I({digits}), na = "null", auto_unbox = TRUE)""")
        Path(folder, "job.R").write_text("\n".join(lines), encoding="utf-8")
        done = subprocess.run([program, "job.R"], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(Path(folder, "answer.json").read_text(encoding="utf-8"))


def fingerprint(code, frames, digits):
    """A digest of all that is exact in a call, and two sums of each column of floats.

    Floats stay out of the digest because exp() and log() round differently on other machines.
    """
    exact, sums = [PRELUDE, [line.strip() for line in code.splitlines()], digits], []
    for name, frame in sorted(frames.items()):
        for label, column in frame.items():
            if column.dtype.kind == "f":
                values = column.to_numpy(float, na_value=np.nan)
                finite = np.isfinite(values)
                terms = np.where(finite, values, 0) * (2 + np.sin(np.arange(len(values))))
                sums.append([float(f"{total:.14g}") for total in (terms.sum(), abs(terms).sum())])
                texts = np.where(finite, 0, values).tolist()
            else:
                texts = [None if pd.isna(value) else str(value) for value in column.tolist()]
            exact.append([name, str(label), texts])
    return hashlib.sha256(json.dumps(exact).encode()).hexdigest()[:16], sums


def same_sums(ours, theirs):
    ours, theirs = np.reshape(ours, (-1, 2)), np.reshape(theirs, (-1, 2))
    return bool((abs(ours - theirs) <= 1e-12 * theirs[:, 1:]).all())


def layout(value):
    """JSON with about one result on each line, so that a diff shows which ones changed."""
    line = json.dumps(value, separators=(",", ":"))
    if len(line) > WIDTH and isinstance(value, dict):
        parts = (f"{json.dumps(key)}:{layout(each)}" for key, each in value.items())
        return "{\n" + ",\n".join(parts) + "\n}"
    if len(line) > WIDTH and isinstance(value, list) and len(line) > 100 * len(value):
        return "[\n" + ",\n".join(map(layout, value)) + "\n]"
    return line


class Recording:
    """The calls to R of one test module. If `live`, R answers them afresh."""

    def __init__(self, module, live=False):
        self.module, self.live = module, live
        self.path = module.parent / "recorded" / f"{module.stem}.json"
        stored = self.path.exists() and not live
        self.calls = json.loads(self.path.read_text(encoding="utf-8")) if stored else []

    def __call__(self, code, *, digits=12, **frames):
        """R's answer, with numbers rounded to `digits` significant digits."""
        digest, sums = fingerprint(code, frames, digits)
        for call in self.calls:
            if call["digest"] == digest and same_sums(sums, call["sums"]):
                return call["answer"]
        if not self.live:
            pytest.fail(
                f"{self.path} has no answer for this R code on these frames. If you changed "
                f"either, record it again:\n    python tests/recordings.py {self.module}",
                pytrace=False,
            )
        answer, versions = run_r(code, frames, digits)
        start = " ".join(code.split())[:80]
        self.calls.append(
            {"code": start, "digest": digest, "sums": sums, "versions": versions, "answer": answer}
        )
        return answer

    def write(self):
        if self.calls:
            self.path.parent.mkdir(exist_ok=True)
            text = "[\n" + ",\n".join(map(layout, self.calls)) + "\n]\n"
            self.path.write_text(text, encoding="utf-8", newline="\n")


class OnlyWithR:
    """A pytest plugin that keeps the tests which ask R."""

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if "r" in getattr(item, "fixturenames", ())]


def main(paths):
    # A recording is replaced whole, so all of its module's tests must run, in one process.
    if not all(Path(path).exists() for path in paths):
        return "Usage: python tests/recordings.py [test modules or folders]"
    os.environ[RECORDING] = "1"
    arguments = ["-q", "-p", "no:xdist", *(paths or [str(Path(__file__).parent)])]
    return pytest.main(arguments, plugins=[OnlyWithR()])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
