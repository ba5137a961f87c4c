"""Passes over the partitions of a Dask frame, and the memory that there is for them."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gamformula.room import free_bytes

T = TypeVar("T")

# Partitions are kept between passes if they take less than this share of the free memory.
KEPT_SHARE = 0.3
# How many partial sums one task adds.
FAN_IN = 16


def is_dask(data: object) -> bool:
    """Whether this is a Dask DataFrame. Dask is not imported to find out."""
    return all(hasattr(type(data), name) for name in ("__dask_graph__", "npartitions", "iterrows"))


def _active_client() -> Any:
    """The `distributed` client that Dask would now compute on, if any."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def _free_here() -> float:
    import psutil

    return min(free_bytes(), float(psutil.virtual_memory().available))


def free_memory() -> list[float]:
    """The bytes left to each worker, within its own limit and its machine's or container's."""
    if (client := _active_client()) is None:
        return [_free_here()]
    workers = client.sync(client.scheduler.identity)["workers"]
    # A worker that is dying gives no answer, and has no room.
    answers = client.run(_free_here, on_error="ignore")
    neighbours = Counter(worker["host"] for worker in workers.values())

    def left(address: str, worker: dict[str, Any]) -> float:
        share = answers.get(address, 0.0) / neighbours[worker["host"]]
        # Dask takes a limit of 0 to mean none.
        own = (worker["memory_limit"] or np.inf) - worker["metrics"]["memory"]
        return float(max(min(share, own), 0))

    return [left(*each) for each in workers.items()]


def _is_lost(client: Any, values: list[Any]) -> bool:
    """Whether a client has forgotten values that it held, as it does when it is restarted."""
    if client is None:
        return False
    from distributed import futures_of

    return any(future.cancelled() for future in futures_of(values[0]))


def _quietly(function: Callable[..., T], *arguments: Any) -> T:
    with np.errstate(all="ignore"):
        return function(*arguments)


def tasks(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """Like `map`, but lazy. NumPy's warnings are silenced where the tasks run."""
    from dask.delayed import delayed

    lazy = delayed(partial(_quietly, function), pure=False, traverse=False)
    return [lazy(*each) for each in zip(*arguments, strict=True)]


def run(lazy: Sequence[Any]) -> list[Any]:
    """Compute tasks together, on the active cluster or else in local threads."""
    from dask.base import compute

    return list(compute(*lazy))


def held(lazy: Any) -> Any:
    """Compute a value, and keep it where it was made."""
    from dask.base import persist

    return persist(lazy)[0]


def _add(*groups: list[Any]) -> list[Any]:
    found = [value for group in groups for value in group]
    return [sum(found[1:], found[0])] if found else []


def added(lazy: list[Any], add: Callable[..., Any] = _add) -> Any:
    """Combine lazy values on the workers, in a fixed order; by default, lists of 0 or 1 term."""
    while len(lazy) > 1:
        groups = (lazy[at : at + FAN_IN] for at in range(0, len(lazy), FAN_IN))
        lazy = [tasks(add, *([each] for each in group))[0] for group in groups]
    return lazy[0]


class Partitions:
    """Lazy values, held in memory between passes if there is room and made again if not.

    Dask keeps the way to each, so one that is lost with its worker is made again too.
    """

    def __init__(self, lazy: Sequence[Any], n_bytes: float) -> None:
        self._lazy, self._n_bytes = list(lazy), n_bytes
        self._held: tuple[Any, list[Any]] | None = None

    def first(self, lazy: list[Any]) -> list[Any]:
        """Begin with another way to the same values, and hold them if there is room."""
        from dask.base import persist

        client = _active_client()
        self._held = client, self._lazy
        if self._n_bytes < KEPT_SHARE * sum(free_memory()):
            lazy = list(persist(*lazy))
            self._held = client, lazy
        return lazy

    def current(self) -> list[Any]:
        """The values, for the scheduler of the moment: the fit's own cluster may have closed."""
        if self._held is None or self._held[0] is not _active_client() or _is_lost(*self._held):
            return self.first(self._lazy)
        return self._held[1]

    def mapped(self, function: Callable[[Any], Any]) -> "Partitions":
        """A function of each value, begun from those that are held."""
        found = Partitions(tasks(function, self._lazy), self._n_bytes)
        found.first(tasks(function, self.current()))
        return found
