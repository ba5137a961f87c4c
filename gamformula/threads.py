"""Keep BLAS to one thread for a while, whichever library it is.

Products of long, thin arrays are bound by memory, so a second thread gains little, and on a busy
machine waiting for it costs several times the product.
"""

from contextlib import ContextDecorator
from functools import cache
from threading import Lock
from typing import Any


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread(ContextDecorator):
    """The limit is the whole process's, so the last caller to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers = Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                counts = ((each, each.get_num_threads() or 1) for each in _libraries())
                self._before = [(each, count) for each, count in counts if count > 1]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._callers += 1

    def __exit__(self, *raised: object) -> None:
        with self._lock:
            self._callers -= 1
            for library, count in () if self._callers else self._before:
                library.set_num_threads(count)

    def __reduce__(self) -> str:
        return "one_thread"


one_thread = _OneThread()
