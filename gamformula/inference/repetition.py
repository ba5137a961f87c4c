"""Run many numbered jobs: in parallel if asked, with a progress bar, and each with its own seed."""

import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from numbers import Integral
from pickle import PicklingError
from typing import TypeVar

import numpy as np

from gamformula.errors import GamformulaError, whole_number

T = TypeVar("T")
Seed = int | np.random.Generator | None

# A run that is over within this many seconds shows no bar.
PATIENCE = 1.0
BATCHES_PER_WORKER = 16


def entropy(seed: Seed) -> int:
    """Turn the user's seed into the number from which every stream of a run is made."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, least=0)


def stream(seed: int, number: int) -> np.random.Generator:
    """The random numbers of one job, which do not depend on where or when it runs."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


@contextmanager
def _progress(count: int, label: str) -> Iterator[Callable[[int], object]]:
    """Give a function to call with the number of jobs just done."""
    notebook = "ipykernel" in sys.modules
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (notebook or terminal) or find_spec("tqdm") is None:
        yield lambda done: None
        return
    if notebook and find_spec("ipywidgets") is not None:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    with tqdm(total=count, desc=label, delay=PATIENCE, leave=False) as bar:
        yield bar.update


@np.errstate(all="ignore")
def _batch(job: Callable[[int], T], numbers: range) -> list[T]:
    return [job(number) for number in numbers]


def repeat(job: Callable[[int], T], count: int, n_jobs: int | None, label: str) -> list[T]:
    """Give `job(0)` to `job(count - 1)`. Ctrl-C ends the workers and clears the bar."""
    is_whole = isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (is_whole and n_jobs != 0):
        raise GamformulaError(
            f"n_jobs must be a number of processes, or -1 for one on each core, not {n_jobs!r:.60}."
        )
    results: list[T] = []
    with _progress(count, label) as advance:
        if n_jobs in (None, 1) or count < 2:
            for number in range(count):
                results += _batch(job, range(number, number + 1))
                advance(1)
            return results
        if find_spec("joblib") is None:
            raise GamformulaError('n_jobs= needs joblib: pip install "gamformula[parallel]".')
        from joblib import Parallel, delayed, effective_n_jobs

        size = -(-count // (BATCHES_PER_WORKER * effective_n_jobs(n_jobs)))
        batches = (range(first, min(first + size, count)) for first in range(0, count, size))
        try:
            workers = Parallel(n_jobs, return_as="generator")
        except ValueError:
            # The multiprocessing backend gives its results only when it has them all.
            workers = Parallel(n_jobs)
        try:
            # Made a generator, so that it can be closed whichever the backend gives.
            with closing(_each(workers(delayed(_batch)(job, at) for at in batches))) as finished:
                for found in finished:
                    results += found
                    advance(len(found))
        except (PicklingError, AttributeError) as error:
            if isinstance(error, AttributeError) and "local object" not in str(error):
                raise
            raise GamformulaError(
                f"With n_jobs=, your functions must be sent to other processes, but: {error}. Use "
                "joblib's default backend, or define them at the top level of a module."
            ) from error
    return results


def _each(items: Iterable[T]) -> Generator[T, None, None]:
    yield from items
