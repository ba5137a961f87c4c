"""How much memory is left, so that what cannot fit is refused before it is tried."""

import os
from contextlib import suppress
from math import inf
from pathlib import Path

from gamformula.errors import GamformulaError

FEWER_LEVELS = (
    "Merge the levels of the largest factor, or write it as strata(g) or (1 | g) where the model "
    "allows."
)
# No machine is asked about less than this many bytes.
_SURELY_FREE = 2e8
# Under cgroup versions 2 and 1: the limit, the use, and the statistic of files that can be dropped.
_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


def _field(path: Path, name: str) -> float:
    """The number that follows a name in one of the kernel's files."""
    words = path.read_text().split()
    return float(words[words.index(name) + 1])


def free_bytes() -> float:
    """The least that the machine, a container and a limit on this process leave; inf if unknown."""
    found = [inf]
    with suppress(OSError, ValueError, AttributeError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        found.append(1024 * _field(Path("/proc/meminfo"), "MemAvailable:"))
    for folder, limit, used, idle in _CGROUPS:
        with suppress(OSError, ValueError):
            most, now = (float(Path(folder, name).read_text()) for name in (limit, used))
            found.append(most - now + _field(Path(folder, "memory.stat"), idle))
    with suppress(ImportError, OSError, ValueError):
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            found.append(most - 1024 * _field(Path("/proc/self/status"), "VmSize:"))
    return max(min(found), 0)


def check_room(numbers: float, what: str, remedy: str) -> None:
    """Refuse a job that holds this many numbers at once, if memory is too short for them."""
    if (needed := 8.0 * numbers) > _SURELY_FREE and needed > (free := free_bytes()):
        raise GamformulaError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )


def check_square(size: int, what: str, copies: float = 4) -> None:
    """Refuse to write out, and work on, a matrix with a row and a column for each coefficient."""
    if size > 2_000:
        check_room(copies * float(size) ** 2, f"{what} of {size:,} coefficients", FEWER_LEVELS)


def check_table(n_rows: int, width: int, rows: str = "rows") -> None:
    """Refuse to write out, and work on, a column for each coefficient."""
    if n_rows * width > 5e6:
        what = f"A table of {n_rows:,} {rows} by {width:,} coefficients"
        check_room(5.0 * n_rows * width, what, FEWER_LEVELS)
