"""Time and peak memory beside R and Python peers, each in a process of its own.

    python benchmarks/compare.py [part of a job's name ...]

R is `$RSCRIPT` and the Python peers are in `$PEER_PYTHON`; `jobs.py` names their packages. A peer
that is missing, fails or outlasts our patience is shown as such. Each job runs up to three times,
and its best time counts. Memory is the rise of the peak resident size, as Linux reports it.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from jobs import FACTORS, IMPORTS, JOBS, frame

PATIENCE = 120
PYTHON = """
import ctypes, gc, sys, time, warnings, pandas as pd
warnings.simplefilter("ignore")
{imports}
def resident(field):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if field in line)
d, times = pd.read_csv(sys.argv[1], dtype=dict.fromkeys({factors}, "category")), []
while len(times) < 3 and sum(times) < 6:
    gc.collect(), ctypes.CDLL(None).malloc_trim(0)
    open("/proc/self/clear_refs", "w").write("5")
    before, start = resident("VmRSS"), time.perf_counter()
    {job}
    times.append(time.perf_counter() - start)
print(min(times), resident("VmHWM") - before)
"""
R = """
suppressMessages(library({package}))
resident <- function(field)
  as.numeric(gsub("[^0-9]", "", grep(field, readLines("/proc/self/status"), value = TRUE)))
d <- read.csv(commandArgs(TRUE), stringsAsFactors = TRUE)
invisible(gc()); cat("5", file = "/proc/self/clear_refs"); before <- resident("VmRSS")
times <- c()
while (length(times) < 3 && sum(times) < 6) times <- c(times, system.time({job})[["elapsed"]])
cat("", min(times), resident("VmHWM") - before)
"""


def run(contender, job, data):
    """Seconds and megabytes; None if there is no result."""
    script = data.with_name("job")
    if contender.startswith("R "):
        program = os.environ.get("RSCRIPT", "Rscript")
        script.write_text(R.format(package=contender[2:], job=job))
    else:
        program = os.environ.get("PEER_PYTHON", sys.executable)
        program = sys.executable if contender == "gamformula" else program
        imports = IMPORTS.get(contender, f"import {contender}")
        script.write_text(PYTHON.format(imports=imports, job=job, factors=FACTORS))
    try:
        output = subprocess.check_output([program, script, data], timeout=PATIENCE)
    except (OSError, subprocess.SubprocessError):
        return None
    seconds, kilobytes = map(float, output.split()[-2:])
    return seconds, kilobytes / 1024


def described(peer, found, seconds):
    """A peer's time over ours, in bold if it wins, and its memory."""
    if found is None:
        return f"{peer}: no result"
    ratio = found[0] / seconds
    text = f"{peer} {ratio:.{0 if ratio >= 10 else 1}f}"
    return f"{text if ratio >= 1 else f'**{text}**'} ({found[1]:.0f})"


def main(wanted):
    print("| Job | Rows | Our seconds (MB) | Each peer's time over ours (MB) |\n|---|--:|--:|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, (rows, ours, peers) in JOBS.items():
            if wanted and not any(part in name for part in wanted):
                continue
            if not (data := Path(folder, f"{rows}.csv")).exists():
                frame(rows).to_csv(data, index=False, float_format="%.6g")
            seconds, megabytes = run("gamformula", ours, data)
            cells = (described(peer, run(peer, job, data), seconds) for peer, job in peers.items())
            own = f"{seconds:.2f} ({megabytes:.0f})"
            print(f"| {name} | {rows:,} | {own} | {', '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
