"""Keep BLAS to one thread for a while, whichever library it is.

Products of long, thin arrays are bound by memory, so a second thread gains little, and on a busy
machine waiting for it costs several times the product.
"""

from contextlib import ContextDecorator
from functools import cache
from threading import current_thread, main_thread
from typing import Any


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread(ContextDecorator):
    """Only the main thread sets the limit: in most libraries it is the whole process's."""

    def __init__(self) -> None:
        self._depth = 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        if current_thread() is not main_thread():
            return
        if not self._depth:
            counts = ((each, each.get_num_threads() or 1) for each in _libraries())
            self._before = [(each, count) for each, count in counts if count > 1]
            for library, _ in self._before:
                library.set_num_threads(1)
        self._depth += 1

    def __exit__(self, *raised: object) -> None:
        if current_thread() is not main_thread():
            return
        self._depth -= 1
        for library, count in () if self._depth else self._before:
            library.set_num_threads(count)


one_thread = _OneThread()
