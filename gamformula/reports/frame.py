"""A plain frame whose exports keep the user's text as text."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from gamformula.reports.markup import Destination, delivered
from gamformula.reports.table import Table


class Frame(pd.DataFrame):
    """Prints as any DataFrame does. It exports as a `Table` does or, given options, by pandas."""

    @property
    def _constructor(self) -> Callable[..., "Frame"]:
        return Frame

    def to_markdown(self, buf: Destination = None, **options: Any) -> str | None:  # type: ignore[override]
        if options.keys() <= {"index"}:
            return Table(self).to_markdown(buf, **options)
        return super().to_markdown(buf, **options)  # type: ignore[arg-type]

    def to_latex(self, buf: Destination = None, **options: Any) -> str | None:  # type: ignore[override]
        if options.keys() <= {"index"}:
            return Table(self).to_latex(buf, **options)
        options.setdefault("escape", True)
        return delivered(super().to_latex(None, **options), buf)
