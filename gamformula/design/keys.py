"""Groups whose rows lie in any partitions. Each is known by a 64-bit hash of its label."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gamformula.design.passes import added, tasks
from gamformula.design.values import Factor

Keys = NDArray[np.uint64]

# Tables of up to this many bytes in all are merged on one worker, and larger ones are shuffled.
ONE_WORKER = 1e8


def keys_of(factor: Factor) -> Keys:
    """For each row, a number that is the same for its level in any partition."""
    return np.asarray(pd.util.hash_array(np.array([*factor.levels, ""], object))[factor.codes])


def mixed(each: Sequence[Keys]) -> Keys:
    """The keys of the combinations."""
    return reduce(lambda left, right: pd.util.hash_array(left) + right, each)


def summed_by(by: list[str], frame: Any, n_bytes: float) -> list[Any]:
    """Sum a Dask frame within the groups of some columns: lazy tables that share no group."""

    def merged(*tables: pd.DataFrame) -> pd.DataFrame:
        return pd.concat(tables).groupby(by, as_index=False).sum()

    if n_bytes < ONE_WORKER:
        return [added(tasks(merged, frame.to_delayed()), merged)]
    return tasks(merged, frame.shuffle(by).to_delayed())
