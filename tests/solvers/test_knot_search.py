"""Rao statistics against the textbook formula, and the rules that every path must keep."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import gamformula as gf
from gamformula.fit import model_of
from gamformula.fitting.pipeline import refit
from gamformula.fitting.search import prepare
from gamformula.solvers.knot_search import with_functions
from gamformula.solvers.rao import Rao
from gamformula.solvers.spline_model import SplineModel
from gamformula.solvers.spline_path import Path, Step

X, Z, G = ((0, None),), ((1, None),), ((2, None),)


def study(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(0, 10, n), rng.normal(size=n)
    eta = 0.4 * np.maximum(x - 5, 0) - 0.5 * z - 0.5
    event, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 4, n)
    race = (eta + rng.gumbel(size=n)).reshape(-1, 4)
    return pd.DataFrame({"x": x, "z": z, "g": rng.choice(list("abc"), n)}).assign(
        count=rng.poisson(np.exp(eta)),
        y=rng.binomial(1, expit(eta)),
        w=rng.integers(1, 4, n).astype(float),
        shift=rng.normal(0, 0.2, n),
        time=np.minimum(event, end).round(2) + 0.01,
        status=1 * (event <= end),
        case=1 * (race == race.max(axis=1, keepdims=True)).ravel(),
        set=np.arange(n) // 4,
    )


def spline_model(fit, functions):
    model = model_of(fit)
    base, candidates = prepare(model.kind, model.call, model.data.dataset, model.call.search)
    return with_functions(SplineModel.of(candidates.space, base.solution), functions), candidates


def scan(model, number=0):
    positions = model.space.variables[number].positions
    with np.errstate(all="ignore"):
        return positions, Rao(model).of_knots(number, np.ones(len(positions), dtype=bool))


def textbook(columns, score, weight):
    """S' I^-1 S of the larger model, by least squares on its weighted columns."""
    root = np.sqrt(weight)
    return float(np.sum((np.linalg.qr(columns * root[:, None])[0].T @ (score / root)) ** 2))


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["linear", "cubic"]), st.sampled_from([0, 1e6]))
def test_running_sums_equal_the_textbook_formula(seed, basis, origin):
    data = study(120, seed)
    x = (data["x"] + origin).to_numpy()
    sides = {"family": "poisson", "weights": "w", "offset": "shift"}
    fit = gf.adaptive("count ~ x + z + g", data.assign(x=x), basis=basis, max_size=3, **sides)
    model, _ = spline_model(fit, [X, Z, G, ((0, origin + 4.0),)])

    def spline(knots):
        if basis == "cubic":
            return np.asarray(gf.ns(x - origin, knots=np.array(knots) - origin))
        return np.column_stack([x - origin, *(np.maximum(x - knot, 0) for knot in knots)])

    others = gf.model_matrix("~ z + g", data).to_numpy()
    small = gf.glm("count ~ b + z + g", data, env={"b": spline([origin + 4])}, **sides)
    mean, w = small.fitted.to_numpy(), data["w"].to_numpy()
    score = w * (data["count"].to_numpy() - mean)
    positions, found = scan(model)
    apart = np.abs(positions - origin - 4) > 0.05
    wanted = [
        textbook(np.hstack([others, spline(sorted([origin + 4, t]))]), score, w * mean)
        for t in positions[apart]
    ]
    assert len(wanted) > 90
    np.testing.assert_allclose(found[apart], wanted, rtol=1e-4, atol=1e-6)


def test_a_cubic_spline_with_many_knots_keeps_its_digits():
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 1, 2000))
    data = pd.DataFrame({"x": x, "y": np.sin(30 * x) + rng.normal(size=2000)})
    knots = np.linspace(0, 1, 62)[1:-1]
    model, _ = spline_model(
        gf.adaptive("y ~ x", data, basis="cubic", max_size=2),
        [X, *(((0, knot),) for knot in knots.tolist())],
    )
    positions, found = scan(model)
    tested = np.flatnonzero(np.isfinite(found))
    assert len(tested) >= 50
    assert np.diff(positions[tested]).max() < 0.05

    def squares(own):
        return gf.lm("y ~ ns(x, knots = own)", data, env={"own": np.sort(own)}).deviance

    falls = [squares(knots) - squares(np.append(knots, t)) for t in positions[tested[::8]]]
    np.testing.assert_allclose(found[tested[::8]], falls, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("search", "formula"),
    [
        (gf.adaptive, "Surv(time, status) ~ x + z + g"),
        (gf.adaptive, "case ~ x + z + g + strata(set)"),
        (gf.hare, "Surv(time, status) ~ x + z + g"),
    ],
)
def test_compared_rows_give_the_score_test_of_the_larger_model(search, formula):
    fit = search(formula, study(), interaction_order=2, max_size=4)
    functions = [X, Z, G] + [((3, 0.5),), ((0, None), (3, 0.5))] * (search is gf.hare)
    model, candidates = spline_model(fit, functions)
    small = refit(model_of(fit), candidates.formula(functions))

    def score_test(function):
        large = refit(model_of(fit), candidates.formula([*functions, function]))
        theta = small.labelled(small.params).reindex(large.recipe.names, fill_value=0).to_numpy()
        at = large.solution.posed.evaluate(theta)
        return at.score @ np.linalg.solve(at.information.dense(), at.score)

    offered = model.space.addable(model.functions)
    found = Rao(model).of_functions(offered)
    np.testing.assert_allclose([found[f] for f in offered], list(map(score_test, offered)), 1e-4)
    positions, found = scan(model)
    wanted = [score_test(((0, t),)) for t in positions[5::30].tolist()]
    np.testing.assert_allclose(found[5::30], wanted, rtol=0.1)
    if search is gf.hare:
        positions, found = scan(model, 3)
        some = np.flatnonzero(positions != 0.5)[::9]
        wanted = [score_test(((3, t),)) for t in positions[some].tolist()]
        np.testing.assert_allclose(found[some], wanted, rtol=1e-3, atol=1e-4)


def test_wald_statistics_are_those_of_the_ordinary_fit():
    data = study()
    fit = gf.adaptive("y ~ x + z + g", data, family="binomial", max_size=3)
    model, _ = spline_model(fit, [X, G, ((0, 5.0),), Z])
    plain = gf.glm("y ~ x + g + pmax(x - 5, 0) + z", data, family="binomial")
    wanted = plain.drop1(test="Wald").iloc[1:, -2]
    np.testing.assert_allclose([model.wald(f) for f in model.functions], wanted, rtol=1e-3)
    both = plain.wald_test(["x = 0", "`pmax(x - 5, 0)` = 0"]).statistic
    assert model.wald(X, ((0, 5.0),)) == pytest.approx(both, rel=1e-3)
    assert model.dropping(G).deviance == pytest.approx(plain.update(". ~ . - g").deviance)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["linear", "cubic"]), st.integers(3, 30))
def test_every_model_on_the_path_is_allowable_and_has_its_formula(seed, basis, span):
    data = study(200, seed)
    data["z"] = data["z"].round(1)
    data["u"] = np.sin(data["x"]) * (data["z"] + (data["g"] == "a")) * 3 + data["shift"]
    options = {"interaction_order": 2, "basis": basis, "min_span": span, "max_size": 22}
    fit = gf.adaptive("u ~ x + z + g", data, **options)
    _, candidates = spline_model(fit, [])
    steps = model_of(fit).call.search.path.steps
    for step in steps:
        present = set(step.functions)
        for function in present:
            for at, (number, _) in enumerate(function):
                assert (function[at],) in present
                assert (*function[:at], (number, None), *function[at + 1 :]) in present
        for number, name in enumerate("xz"):
            knots = {k for f in present for n, k in f if n == number and k is not None}
            for low, high in pairwise([-np.inf, *sorted(knots), np.inf]):
                assert data[name].between(low, high, inclusive="neither").sum() >= span
    assert all(
        len({*a.functions} ^ {*b.functions}) == 1 + (b.stage == "move") for a, b in pairwise(steps)
    )
    assert max(step.size for step in steps) <= 22
    for step in steps[::5]:
        again = gf.lm(candidates.formula(step.functions).text, data)
        assert (len(again.coef), again.edf) == (step.size, step.size)
        assert again.loglik == pytest.approx(step.loglik, rel=1e-7)


@given(st.lists(st.tuples(st.integers(1, 12), st.floats(-50, 0)), min_size=1, max_size=20))
def test_each_range_of_costs_belongs_to_the_model_that_wins_there(models):
    steps = tuple(Step("addition", (), (), size, 0.0, loglik) for size, loglik in models)
    path = Path(steps, 100, 1.0, 0.0)
    low, high = path.winning_costs()
    for cost in (0.013, 0.77, 2.0, 6.1, 300.0):
        values = path.values(cost)
        winners = np.flatnonzero((low <= cost) & (cost <= high))
        assert len(winners)
        np.testing.assert_allclose(values[winners], values.min(), atol=1e-9)
