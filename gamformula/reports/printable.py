"""Results that print as a report or a table of theirs does."""

from typing import Any


class Printable:
    """Prints, as text or in a notebook, whatever `_printed` gives."""

    def _printed(self) -> Any:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._printed())

    def _repr_html_(self) -> str:
        return str(self._printed()._repr_html_())
