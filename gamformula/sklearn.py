"""Formula models as scikit-learn estimators. Needs the extra `sklearn`."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd

from gamformula.models.multinom import multinom

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError(
        "gamformula.sklearn needs scikit-learn: pip install 'gamformula[sklearn]'."
    ) from error

from gamformula.arrays import Floats
from gamformula.design.frames import as_frame
from gamformula.errors import GamformulaError, listing
from gamformula.formula.nodes import Name, quote_name
from gamformula.formula.terms import read_sides, write_side
from gamformula.likelihoods.families import as_family
from gamformula.models.linear import glm

__all__ = ["FormulaClassifier", "FormulaRegressor"]


def _is_matrix(X: Any) -> bool:
    """Whether the columns of `X` have positions, and no names."""
    named = hasattr(X, "columns") or getattr(getattr(X, "dtype", None), "names", None)
    return isinstance(X, list | tuple) or (hasattr(X, "__array__") and not named)


def _frame(X: Any) -> pd.DataFrame:
    """A table as it is; the columns of a matrix under scikit-learn's names, x0, x1, ..."""
    if hasattr(X, "toarray"):
        raise GamformulaError("A sparse matrix cannot be used. Pass factors as they are, uncoded.")
    if _is_matrix(X):
        X = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
        if X.ndim != 2:
            raise GamformulaError("X must be a table or a matrix. Reshape your data to 2D.")
        return pd.DataFrame(X).infer_objects().add_prefix("x")
    return as_frame(X)


def _column(name: str, given: Any, n_rows: int) -> Any:
    """Read `y` or `sample_weight`, which scikit-learn pairs with the rows by position."""
    values = np.asarray(given)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise GamformulaError(f"{name} must have one value for each of the {n_rows:,} rows of X.")
    return column_or_1d(values, warn=True)


class _Imported:
    """Stands for a module in a pickle or a copy, which import it again by name."""

    def __init__(self, module: ModuleType) -> None:
        self.name = module.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return import_module, (self.name,)


class _FormulaEstimator(BaseEstimator):
    formula: str
    family: Any
    smoothing: str
    env: Mapping[str, Any] | None

    def _outcome(self, frame: pd.DataFrame, y: Any) -> tuple[str, str, Any]:
        """The whole formula, the name of its response, and the values of that."""
        if not isinstance(self.formula, str):
            raise GamformulaError(f'formula must be text such as "~ x", not {self.formula!r:.60}.')
        text = self.formula if "~" in self.formula else f"~ {self.formula}"
        response, name = read_sides(text)[0], "y"
        if response is None:
            while name in frame.columns:
                name += "_"
            text = f"{name} {text}"
        elif isinstance(response, Name):
            name = response.name
            y = frame.get(name) if y is None else y
        else:
            raise GamformulaError(
                f"The left side can only name y, so it cannot be {response.label}. To transform "
                "y, use a link or scikit-learn's TransformedTargetRegressor."
            )
        if y is None:
            raise GamformulaError("fit requires y to be passed, but the target y is None.")
        return text, name, _column("y", y, len(frame))

    def _fit(
        self,
        X: Any,
        frame: pd.DataFrame,
        text: str,
        name: str,
        sample_weight: Any,
        start: Any = None,
        fitter: Callable[..., Any] | None = None,
    ) -> None:
        if sample_weight is not None:
            sample_weight = _column("sample_weight", sample_weight, len(frame))
            is_binary = as_family(self.family).name == "binomial" and frame[name].isin([0, 1]).all()
            if is_binary and sample_weight.dtype.kind == "f" and (sample_weight % 1).any():
                # Beside a plain response, weights are numbers of trials. Here each row is one.
                y = quote_name(name)
                text = f"cbind({y}, 1 - {y}) ~ {write_side(read_sides(text)[1], '.')}"
        self.fit_ = (fitter or partial(glm, family=self.family))(
            text,
            frame,
            weights=sample_weight,
            smoothing=self.smoothing,
            start=start,
            # The caller is often scikit-learn itself, whose names mean nothing to the formula.
            env=self.env or {},
        )
        given = _frame(X).columns
        self.n_features_in_ = len(given)
        if not _is_matrix(X):
            self.feature_names_in_ = np.array([str(key) for key in given], dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _predicted(self, X: Any, kind: str) -> Floats:
        check_is_fitted(self)
        frame = _frame(X)
        if _is_matrix(X):
            if frame.shape[1] != self.n_features_in_:
                raise GamformulaError(
                    f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input."
                )
            frame.columns = getattr(self, "feature_names_in_", frame.columns)
        return np.array(self.fit_.predict(frame, type=kind))

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if isinstance(self.env, Mapping):
            state["env"] = {
                name: _Imported(value) if isinstance(value, ModuleType) else value
                for name, value in self.env.items()
            }
        return state

    def __sklearn_clone__(self) -> Self:
        # scikit-learn copies each parameter, and a module cannot be copied. A fit copies the
        # data that it takes from `env`, so the clones may share it.
        bare = copy(self)
        bare.env = None
        twin: Self = super(_FormulaEstimator, bare).__sklearn_clone__()
        twin.env = self.env
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        # A row with NaN gets no prediction, so `allow_nan` stays false. Nor is it refused, as
        # scikit-learn's validation would: X goes to the formula as it is.
        tags.no_validation = True
        return tags


class FormulaRegressor(RegressorMixin, _FormulaEstimator):
    """A linear, generalised linear or additive model that predicts the mean of `y`.

    Parameters
    ----------
    formula
        The right side of a formula, in the columns of `X`; those of a matrix are x0, x1, ... A left
        side names `y`, which is taken from `X` if `fit` is given none.
    family, smoothing
        As for `gf.glm`.
    env
        Variables and functions for the formula.

    Attributes
    ----------
    fit_
        The model, with every tool of a `gf.Fit`.

    Examples
    --------
    >>> cars = gf.datasets.load("mtcars")
    >>> round(FormulaRegressor("~ wt").fit(cars, cars.mpg).score(cars, cars.mpg), 3)
    0.753
    """

    def __init__(
        self,
        formula: str = "~ .",
        family: Any = "gaussian",
        *,
        smoothing: str = "REML",
        env: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.smoothing, self.env = formula, family, smoothing, env

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the knots, the levels and the coefficients from these rows alone."""
        frame = _frame(X)
        text, name, values = self._outcome(frame, y)
        self._fit(X, frame.assign(**{name: values}), text, name, sample_weight)
        return self

    def predict(self, X: Any) -> Floats:
        """Give the mean of the response for each row; NaN for a row with a missing value."""
        return self._predicted(X, "response")


class FormulaClassifier(ClassifierMixin, _FormulaEstimator):
    """A logistic or additive logistic model; for more than two classes, a multinomial one.

    Parameters
    ----------
    formula, smoothing, env
        As for `FormulaRegressor`.
    family
        "binomial", or a call such as `gf.binomial("probit")`, which needs two classes.

    Attributes
    ----------
    classes_
        The classes, sorted. The model is of the odds of each against the first.
    fit_
        The model, with every tool of a `gf.Fit`.

    Examples
    --------
    >>> cars = gf.datasets.load("mtcars")
    >>> FormulaClassifier("~ wt").fit(cars, cars.am).predict_proba({"wt": [3]}).round(2).tolist()
    [[0.51, 0.49]]
    """

    def __init__(
        self,
        formula: str = "~ .",
        family: Any = "binomial",
        *,
        smoothing: str = "REML",
        env: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.smoothing, self.env = formula, family, smoothing, env

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the knots, the levels and the coefficients from these rows alone."""
        if (family := as_family(self.family)).mean_range != (0, 1):
            raise GamformulaError(f"A classifier needs a family of proportions, not {family}.")
        frame = _frame(X)
        text, name, values = self._outcome(frame, y)
        if pd.isna(values).any():
            raise GamformulaError("y has missing values. Leave those rows out.")
        check_classification_targets(values)
        classes, codes = np.unique(values, return_inverse=True)
        if len(classes) < 2:
            raise GamformulaError(
                f"A classifier needs two classes, and y has 1 class: {classes[0]}."
            )
        if len(classes) > 2 and (family.name, family.link.name) != ("binomial", "logit"):
            raise GamformulaError(
                f"Only binary classification is supported with {family}, and y has {len(classes)} "
                "classes. Leave family= out, or use gf.polr if they are ordered."
            )
        # The usual start depends on the weights, and for separated classes so would the result.
        # From zero, a weight of two is exactly a repeated row.
        start: Any = {} if 0 < family.link.inverse(np.zeros(1))[0] < 1 else None
        y, fitter = codes, None
        if len(classes) > 2:
            y, fitter = pd.Categorical.from_codes(codes, pd.Index(map(str, classes))), multinom
        self._fit(X, frame.assign(**{name: y}), text, name, sample_weight, start, fitter)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Floats:
        """Give the linear predictor; for more than two classes, log odds against the first."""
        eta = self._predicted(X, "link")
        return eta if eta.ndim == 1 else np.pad(eta, [(0, 0), (1, 0)])

    def predict_proba(self, X: Any) -> Floats:
        """Give the chance of each class; NaN for a row with a missing value."""
        chance = self._predicted(X, "response")
        return np.column_stack([1 - chance, chance]) if chance.ndim == 1 else chance

    def predict(self, X: Any) -> Any:
        """Give the likeliest class of each row."""
        chances = self.predict_proba(X)
        if (lost := np.isnan(chances[:, 0])).any():
            raise GamformulaError(
                f"Rows {listing(_frame(X).index[lost])} have a missing value, and so no class. "
                "Fill them in, or use predict_proba."
            )
        return self.classes_[chances.argmax(axis=1)]
