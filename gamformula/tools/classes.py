"""The likeliest level of a response that is categories."""

from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.frames import as_frame
from gamformula.errors import GamformulaError
from gamformula.fitting.model import FittedModel
from gamformula.tools.predict import Uncertainty, by_partition, lazy_rows, predict


def predict_class(
    ordered: bool, model: FittedModel, newdata: Any, type: str, wanted: Uncertainty
) -> Any:
    """Give each row's likeliest level."""
    if wanted:
        raise GamformulaError('se_fit= and interval= need type="response" or "link".')
    if (frame := lazy_rows(model, newdata)) is not None:
        return by_partition(model, frame, wanted, type=type)
    chances = predict(model, None if newdata is None else as_frame(newdata), "response", wanted)
    codes = np.where(chances.isna().any(axis=1), -1, chances.to_numpy().argmax(axis=1))
    return pd.Series(pd.Categorical.from_codes(codes, chances.columns, ordered), chances.index)
