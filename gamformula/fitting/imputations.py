"""Several completed versions of one frame."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd

from gamformula.arrays import Flags
from gamformula.design.extents import positions_of
from gamformula.design.frames import Columns, as_frame, read
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError, listing, one_of, plural, suggestion
from gamformula.fitting.dataset import Dataset
from gamformula.plots.canvas import Target
from gamformula.plots.imputations import Filled, draw_chains, draw_values
from gamformula.reports.printable import Printable
from gamformula.reports.summary import Report
from gamformula.reports.table import Table


@dataclass(frozen=True, eq=False)
class Provenance:
    """How `impute` made its frames.

    Attributes
    ----------
    gaps, methods
        By the name of each imputed column: which rows were missing, and how they were drawn.
    chains
        `column`, `imputation`, `iteration`, and the `mean` and `sd` of the imputed values.
    """

    gaps: Mapping[str, Flags]
    methods: Mapping[str, str]
    chains: Table
    notes: tuple[str, ...]


class Imputations(Printable, Sequence[pd.DataFrame]):
    """A sequence of completed frames. Given as `data`, they make a fitting function pool its fits.

    Parameters
    ----------
    frames
        Tables with the same columns, and the same rows in the same order, such as those that
        another program imputed, or those of `gf.impute` with a column added to each.

    Examples
    --------
    >>> imputed = gf.impute(gf.datasets.load("airquality"), m=5, seed=1)
    >>> high = gf.Imputations([frame.assign(high=frame["Ozone"] > 60) for frame in imputed])
    >>> len(gf.glm("high ~ Wind", high, family="binomial").fits)
    5
    """

    def __init__(self, frames: Iterable[Any], *, _provenance: Provenance | None = None) -> None:
        if (
            hasattr(frames, "columns")
            or isinstance(frames, str | Mapping)
            or not np.iterable(frames)
        ):
            raise GamformulaError(
                f"Imputations takes a list of frames, not a {type(frames).__name__}. To fill in "
                "missing values, use gf.impute(data); to part stacked frames, write "
                '[one for _, one in data.groupby("imp")].'
            )
        # With no new columns, `assign` makes a copy that is as lazy as pandas allows.
        self._frames = tuple(as_frame(frame).assign() for frame in frames)
        self._provenance = _provenance
        if not self._frames:
            raise GamformulaError("Imputations needs frames, and the list is empty.")
        first = self._frames[0]
        for k, frame in enumerate(self._frames):
            odd = set(frame.columns) ^ set(first.columns)
            if odd or len(frame) != len(first):
                what = f"the columns {listing(sorted(map(str, odd)))}" if odd else "number of rows"
                raise GamformulaError(
                    f"Frames 0 and {k} differ in {what}. Each must be the same data, completed."
                )

    def __len__(self) -> int:
        return len(self._frames)

    @overload
    def __getitem__(self, at: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, at: slice) -> "Imputations": ...
    def __getitem__(self, at: int | slice) -> "pd.DataFrame | Imputations":
        if isinstance(at, str):
            raise GamformulaError(f"Choose a frame first, as in imputations[0][{at!r}].")
        return Imputations(self._frames[at]) if isinstance(at, slice) else self._frames[at]

    @property
    def chains(self) -> Table:
        """The `mean` and `sd` of the imputed values, by `column`, `imputation` and `iteration`.

        A factor counts by the numbers of its levels, from 0.
        """
        if self._provenance is None:
            raise GamformulaError("Only frames that come straight from gf.impute have chains.")
        return self._provenance.chains.copy()

    def _gaps(self) -> Mapping[str, Flags]:
        """The imputed rows of each column. In frames made elsewhere, those that differ."""
        if self._provenance is not None:
            return self._provenance.gaps
        found = {}
        for key in self._frames[0].columns:
            codes = pd.factorize(pd.concat([frame[key] for frame in self._frames]))[0]
            found[str(key)] = np.ptp(codes.reshape(len(self), -1), axis=0) > 0
        return {name: rows for name, rows in found.items() if rows.any()}

    def _printed(self) -> Report:
        gaps, made = self._gaps(), self._provenance
        table = Table({"imputed": [int(rows.sum()) for rows in gaps.values()]}, index=list(gaps))
        if made is not None:
            table["method"] = list(made.methods.values())
        count, (n_rows, width) = len(self), self._frames[0].shape
        title = f"{count} {plural(count, 'imputation')} of {n_rows:,} rows and {width:,} columns"
        notes = [f"Warning: {note}" for note in (made.notes if made else ())]
        return Report([title, *([table] if gaps else []), *notes])

    def _filled(self, name: str, gaps: Flags) -> Filled:
        key = Columns(self._frames[0]).keys[name]
        value = read(pd.concat([frame[key] for frame in self._frames]))
        x = positions_of(value).reshape(len(self), -1)
        levels = value.levels if isinstance(value, Factor) else ()
        return Filled(name, x[0, ~gaps], x[:, gaps], levels)

    def plot(
        self, kind: str = "chains", *, columns: str | Sequence[str] | None = None, ax: Target = None
    ) -> Any:
        """Draw the imputations. This needs matplotlib.

        Parameters
        ----------
        kind
            "chains": the mean and standard deviation of each column's imputed values, iteration
            by iteration. The lines should mingle and have no trend.
            "values": the distribution of each frame's imputed values, beside the observed ones.
        columns
            The columns to draw. By default, all that were imputed.
        ax
            The matplotlib axes to draw in, one for each panel. By default those of a new figure.

        Examples
        --------
        >>> imputed = gf.impute(gf.datasets.load("airquality"), m=5, seed=1)
        >>> [ax.get_xlabel() for ax in imputed.plot("values")]
        ['Ozone', 'Solar.R']
        """
        one_of("kind", kind, ("chains", "values"))
        gaps = self._gaps()
        names = list(gaps) if columns is None else np.ravel(columns).astype(str).tolist()
        for name in (name for name in names if name not in gaps):
            raise GamformulaError(f"No column {name!r} was imputed.{suggestion(name, gaps)}")
        if kind == "chains":
            return draw_chains(self.chains, names, ax)
        return draw_values([self._filled(name, gaps[name]) for name in names], ax)


@dataclass(frozen=True, eq=False)
class ImputedDataset(Dataset):
    """The first of some imputed frames, which stands for them all until they are fitted."""

    each: tuple[Dataset, ...] = ()

    @classmethod
    def of(cls, each: Sequence[Dataset]) -> "ImputedDataset":
        """Gather the datasets of the frames."""
        return cls(each[0].original, each[0].snapshot, each[0].used, tuple(each))
