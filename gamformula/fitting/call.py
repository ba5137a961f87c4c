"""What the user asked for, and how that becomes a problem for the solvers."""

import copy
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.build import ModelFrame, Specification, nodes_to_capture
from gamformula.design.environment import Environment, capture
from gamformula.design.evaluate import side_node
from gamformula.design.frames import is_data
from gamformula.design.matrix import Design
from gamformula.design.recipe import Recipe
from gamformula.design.smooth_options import finite_numbers
from gamformula.design.term import Smooth
from gamformula.errors import GamformulaError, Note, fraction, listing, one_of, whole_number
from gamformula.fitting.error_models import error_variables, is_weight_matrix
from gamformula.fitting.keywords import SIDES
from gamformula.fitting.search_options import Search
from gamformula.fitting.tuning import remaining_sp
from gamformula.formula.expressions import parse_expression
from gamformula.formula.nodes import Call, Member, Name, Node
from gamformula.formula.terms import Formula, FormulaTerm, called
from gamformula.formula.update import with_terms
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Likelihood
from gamformula.solvers.problem import BarColumns, Control, Penalty, Problem, SmootherTerm
from gamformula.solvers.solve import ALGORITHMS


@dataclass(frozen=True)
class LikelihoodMaker:
    """The half of a `ModelKind` that fitting needs. Its fields are the model's own keywords.

    Attributes
    ----------
    name
        That of the fitting function, and of the kind in a saved file.
    absorbs_constant, specials
        As in `Specification`.
    error_keywords
        Which of "correlation", "dispersion" and "id" it takes.
    predictor_keywords
        Those that give the formula of a further linear predictor.
    models_errors
        What estimates the errors' model even if neither is given: "likelihood" or "equations".
    """

    name: ClassVar[str]
    absorbs_constant: ClassVar[bool] = False
    specials: ClassVar[tuple[str, ...]] = ()
    error_keywords: ClassVar[tuple[str, ...]] = ()
    predictor_keywords: ClassVar[tuple[str, ...]] = ()
    models_errors: ClassVar[str | None] = None

    @property
    def options(self) -> dict[str, Any]:
        """The model's own keywords, such as `family`, with their values."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        """Check the response, and make the likelihood from it."""
        raise NotImplementedError

    def copies(
        self, label: str, response: Any, values: Mapping[str, Any]
    ) -> Mapping[str, tuple[str, str]]:
        """Name the predictors, if several each have all the terms, and give their labels' affixes.

        `label` is that of the response, and `values` has every variable on the fitted rows,
        with any subjects under "id=".
        """
        return {}

    def design(self, rows: ModelFrame) -> Design:
        """The design that the likelihood reads."""
        return rows.design

    def posed(self, problem: Problem) -> Problem:
        """The problem, with the model's own choices of how to solve it."""
        return problem

    def notes(self, rows: ModelFrame, likelihood: Likelihood) -> Iterable[Note]:
        """Doubts about the response or the weights."""
        return ()

    def check_partitions(self) -> None:
        """Refuse a Dask frame before any pass, if the keywords show that it cannot be fitted."""


def penalty_of(smooth: Smooth, columns: Integers) -> Penalty:
    """The penalty of a smooth that has these columns."""
    return Penalty(
        smooth.label,
        columns,
        smooth.penalties,
        smooth.df,
        given=smooth.sp,
        id=smooth.id,
    )


def _shape_of(recipe: Recipe) -> Floats | None:
    """The constraints of all the smooths that have a shape."""
    rows = [
        np.pad(smooth.shape, [(0, 0), (at[0], len(recipe.fixed_names) - at[-1] - 1)])
        for smooth, at in recipe.smooths
        if smooth.shape is not None
    ]
    return np.vstack(rows) if rows else None


def problem_of(kind: LikelihoodMaker, rows: ModelFrame) -> Problem:
    """Pair the design and its penalties with the likelihood."""
    penalties, smoothers = [], []
    for smooth, columns in rows.recipe.smooths:
        if smooth.smoother is not None:
            inputs = rows.smoother_inputs[smooth.label]
            smoothers.append(SmootherTerm(smooth.label, columns, inputs, smooth.smoother))
        elif len(smooth.penalties):
            penalties.append(penalty_of(smooth, columns))
    likelihood, recipe = kind.likelihood(rows), rows.recipe
    if smoothers and recipe.predictors:
        raise GamformulaError(
            f"{listing(dict.fromkeys(term.label for term in smoothers))} has no basis, so it "
            "cannot be fitted in a model with several linear predictors. Use s()."
        )
    bars = tuple(
        BarColumns(
            term.label,
            term.bar.grouping,
            term.effects,
            int(recipe.term_columns[term.label][0]),
            len(term.levels),
        )
        for term in recipe.bars
    )
    terms = (*penalties,), (*smoothers,), recipe.intercept, bars
    design, shape = kind.design(rows), _shape_of(recipe)
    return kind.posed(Problem(design, likelihood, rows.offset, *terms, shape=shape))


@dataclass(frozen=True, eq=False)
class Robust:
    """A request for a sandwich covariance. Its `sides` are given as `weights=` is."""

    kind: str
    cluster: Any = None
    small_sample: bool = True
    strata: Any = None
    fpc: Any = None
    lags: int | None = None

    @property
    def sides(self) -> dict[str, Any]:
        """The arguments that may have a value for each row."""
        return {"cluster": self.cluster, "strata": self.strata, "fpc": self.fpc}

    @property
    def is_survey(self) -> bool:
        return self.strata is not None or self.fpc is not None


@dataclass(frozen=True, repr=False)
class Withheld:
    """Stands for an argument that had a value for each row."""

    def __repr__(self) -> str:
        return "values that were not saved with the fit"


@dataclass(frozen=True, eq=False)
class ModelCall:
    """All that is needed, beside the kind of model and the data, to make a fit again.

    Attributes
    ----------
    keywords
        A value for every shared keyword but `env`, and any `error_keywords` that were given.
    search
        The search that chose `formula`, if one did.
    """

    formula: Formula
    environment: Environment
    keywords: Mapping[str, Any]
    robust: Robust | None = None
    search: Search | None = None

    def changed(
        self, formula: Formula, columns: Collection[Any], keywords: Mapping[str, Any] | None = None
    ) -> "ModelCall":
        """The call with another formula or shared keywords. New names come from the caller."""
        merged = {**self.keywords, "sp": remaining_sp(self.keywords["sp"], formula)}
        for name, value in (keywords or {}).items():
            # Later changes to the user's arrays must not reach the fit.
            is_array = name in (*SIDES, "contrasts", "start", "sp", "knots")
            merged[name] = copy.deepcopy(value) if is_array else value
        env, formula = merged.pop("env", None), _as_r_labels_it(formula)
        nodes = nodes_to_capture(formula, columns, *_sides(merged, self.robust))
        found = capture(nodes, columns, env, merged["trusted"])
        if merged["trusted"]:
            found = found | self.environment if env is None else self.environment | found
        return ModelCall(formula, found, merged, self.robust, self.search)

    def columns_read(self, columns: Mapping[str, Any]) -> set[Any]:
        """The keys of those columns, given by name, that the fit reads."""
        nodes = nodes_to_capture(self.formula, columns, *_sides(self.keywords, self.robust))
        return {columns[name] for node in nodes for name in node.names() if name in columns}

    def unknown_names(self, columns: Collection[Any]) -> set[str]:
        """The names that are neither columns nor the caller's variables."""
        names = {part.name for part in self.expressions() if isinstance(part, Name)}
        return names - {*columns, *self.environment.values}

    @cached_property
    def control(self) -> Control:
        """The keywords that steer the solver."""
        algorithm, smoothing, max_iter, tol = (
            self.keywords[name] for name in ("algorithm", "smoothing", "max_iter", "tol")
        )
        return Control(
            None if algorithm is None else one_of("algorithm", algorithm, ALGORITHMS),
            one_of("smoothing", smoothing, ("REML", "ML", "GCV")),
            None if max_iter is None else whole_number("max_iter", max_iter),
            None if tol is None else fraction("tol", tol),
        )

    def specification(self, kind: LikelihoodMaker) -> Specification:
        """What the design is built from."""
        if self.formula.response is None:
            raise GamformulaError(
                f"The formula {self.formula.text!r} has no response. Write it as y ~ x."
            )
        given = {name: self.keywords[name] for name in (*SIDES, "na_action", "contrasts")}
        if is_weight_matrix(given["weights"]):
            given["weights"] = None
        return Specification(
            self.formula,
            self.environment,
            **given,
            others=error_variables(self.keywords),
            has_id=self.keywords.get("id") is not None,
            absorbs_constant=kind.absorbs_constant,
            specials=kind.specials + (() if "ridge" in self.environment.functions else ("ridge",)),
            select=_flag("select", self.keywords["select"]),
            by_ml=self.keywords["smoothing"] == "ML",
            knots=_knots(self.keywords["knots"]),
            copies=kind.copies,
        )

    def expressions(self) -> list[Node]:
        """Every part of every expression that the call could evaluate, on any frame."""
        nodes = list(self.formula.nodes)
        if (search := self.search) is not None:
            nodes += [*search.formula.nodes, *search.keep.nodes, *filter(None, [search.time])]
        for given in _sides(self.keywords, self.robust):
            # Text that is no expression is the name of a column.
            with suppress(GamformulaError):
                nodes += filter(None, [side_node(given, ())])
        return [part for node in nodes for part in node.walk()]

    def trimmed(self) -> "ModelCall":
        """Forget the names that only the formulas before an `update` used."""
        parts, old = self.expressions(), self.environment
        names = {p.name for p in parts if isinstance(p, Name)}
        names |= {p.label for p in parts if isinstance(p, Member)}
        calls = {p.function for p in parts if isinstance(p, Call)}
        values = {name: value for name, value in old.values.items() if name in names}
        functions = {name: value for name, value in old.functions.items() if name in calls}
        return replace(self, environment=replace(old, values=values, functions=functions))

    def without_rows(self, n_rows: int | None) -> "ModelCall":
        """Leave out the arguments and variables that have a value for each of `n_rows` rows."""

        def withheld(given: Any) -> Any:
            return given if isinstance(given, str | None) else Withheld()

        environment = self.trimmed().environment
        values = {
            name: value
            for name, value in environment.values.items()
            if not (is_data(value) and pd.api.types.is_list_like(value) and len(value) == n_rows)
        }
        return replace(
            self,
            environment=replace(environment, values=values),
            keywords={**self.keywords, **{name: withheld(self.keywords[name]) for name in SIDES}},
            robust=self.robust
            and replace(
                self.robust, **{name: withheld(given) for name, given in self.robust.sides.items()}
            ),
        )


def _flag(name: str, given: object) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise GamformulaError(f"{name} must be True or False, not {given!r:.60}.")
    return bool(given)


def _knots(given: object) -> dict[str, Floats]:
    """Read `knots=`, under the labels of the variables."""
    if not isinstance(given, Mapping | None):
        raise GamformulaError("knots= must be a dict, such as {'hour': [0, 24]}.")
    found = {}
    for name, values in (given or {}).items():
        label = Name(str(name)).label
        with suppress(GamformulaError):
            label = parse_expression(str(name)).label if "(" in str(name) else label
        found[label] = finite_numbers(f"The knots of {name}", values)
    return found


def _sides(keywords: Mapping[str, Any], robust: Robust | None) -> list[Any]:
    """The arguments that may be expressions in the columns."""
    errors = (f"~{node.label}" for node in error_variables(keywords))
    return [
        *(keywords[name] for name in SIDES),
        *errors,
        *(robust.sides.values() if robust else ()),
    ]


def is_grouping(term: FormulaTerm) -> bool:
    """Whether a term only names strata or clusters, and so has no coefficients."""
    return all(called(variable) in ("strata", "cluster") for variable in term.variables)


def _as_r_labels_it(formula: Formula) -> Formula:
    """R's survival models read their terms again without the strata, which can turn a:b to b:a."""
    crossed = [term for term in formula.terms if len(term.variables) > 1]
    if not crossed or not any(map(is_grouping, formula.terms)):
        return formula
    if any(called(variable) == "strata" for term in crossed for variable in term.variables):
        return formula
    return replace(formula, terms=with_terms(formula, formula.terms).terms)
