"""From frames to designs: rows, side arguments, storage, special terms and limits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gamformula.design.blocks import IndicatorBlock
from gamformula.design.build import Specification, build
from gamformula.design.environment import Environment
from gamformula.errors import GamformulaError
from gamformula.formula.terms import parse_formula


def made(text, frame, rows=None, **options):
    formula = parse_formula(text, frame.columns)
    options.setdefault("specials", ("strata", "cluster"))
    return build(Specification(formula, Environment(), **options), frame, rows)


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "y": [1.0, 3, 2, 5, 4, 6],
            "x": [0.5, np.nan, 2, 3, 5, 8],
            "w": [1.0, 2, 0, np.nan, 1, 3],
            "g": list("abcabc"),
            "e": [1, 0, 1, 1, 0, 1],
        },
        index=[10, 11, 12, 13, 14, 15],
    )


def test_one_filter_serves_every_variable(frame):
    found = made("y ~ x + offset(e)", frame, weights="w", offset=frame.y[::-1], subset="y < 6")
    assert_array_equal(found.rows, [0, 2, 4])
    assert_array_equal(found.omitted, [1, 3])
    assert list(found.index) == [10, 12, 14]
    assert_array_equal(found.weights, [1, 0, 1])
    assert_array_equal(found.offset, [2, 3, 4])
    assert_array_equal(found.design.dense(), [[1, 0.5], [1, 2], [1, 5]])


def test_transforms_learn_from_all_rows_and_levels_from_the_fitted_ones(frame):
    found = made("y ~ scale(y + 0, scale = FALSE) + g", frame, rows=np.array([0, 2, 3]))
    assert found.recipe.names[2:] == ("gc",)
    assert_allclose(found.design.dense()[:, 1], [-2.5, -1.5, 1.5])


def test_a_removed_variable_still_drops_rows_as_in_r_but_not_in_silence(frame):
    # R: nobs(lm(y ~ e + x - x, frame)) is 5
    found = made("y ~ e + x - x", frame)
    assert len(found.rows) == 5 and "only because x is missing" in found.notes[0].text
    assert found.recipe.columns == ("e",)


def test_nan_from_a_transform_is_noted_by_term_and_row(frame):
    [note] = map(str, made("y ~ log(x - 1)", frame).notes)
    assert "log(x - 1) has no value in row 10," in note
    assert made("y ~ log(x - 1)", frame, subset="x > 1").notes == ()
    assert made("y ~ ifelse(x > 1, log(x - 1), NA)", frame).notes == ()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y ~ log(e)", {}, r"log\(e\) is infinite in rows 11, 14"),
        ("y ~ ns(log(e), 2)", {}, r"ns\(log\(e\), 2\).*infinite in rows 11, 14"),
        ("y ~ X", {}, "Did you mean 'x'"),
        ("y ~ lgo(x)", {}, "'lgo' is not a built-in"),
        ("y ~ ns(y, knot = 2, dof = 3)", {}, "no argument 'dof'"),
        ("y ~ log(g)", {}, "not text with values such as 'a'"),
        ("y ~ I(x - mean(x))", {}, "na.rm"),
        ("y ~ I(g == c('a', 'b'))", {}, "%in%"),
        ("y[e == 1] ~ 1", {}, "subset="),
        ("y ~ I(x * 1e200):I(y * 1e200)", {}, "overflow"),
        ("y ~ g", {"subset": "g == 'a'"}, "g has only one level"),
        ("y ~ x", {"subset": "e"}, "true or false"),
        ("y ~ x", {"subset": "0:3"}, "subset=: positions run from 1 to 6"),
        ("y ~ x", {"subset": "c(1, 1, 3)"}, "each given once"),
        ("y ~ x", {"subset": "c(1.5, 3)"}, "whole numbers"),
        ("y ~ x", {"subset": [1, 2, 3, 4, 5, 6]}, "true or false"),
        ("y ~ x", {"subset": "y > 9"}, "no rows"),
        ("y ~ x", {"subset": "is.na(x)"}, r"No row is complete: x \(1 missing\)"),
        ("y ~ x", {"na_action": "fail"}, r"row 11.*x \(1 missing\)"),
        ("y ~ x", {"na_action": "drop"}, "na_action"),
        ("y ~ x", {"weights": "y - 2"}, "negative in row 10"),
        ("y ~ x", {"weights": "1 / e"}, "weights= is infinite in row 14"),
        ("y ~ x", {"weights": "0"}, "zero in every"),
        ("y ~ x", {"weights": "g"}, "weights=.*not text"),
        ("y ~ x", {"weights": [1, 2]}, "2 values"),
        ("y ~ x", {"weights": pd.Series(np.ones(6))}, "no value for rows 10, 11"),
        ("y ~ g", {"contrasts": {"h": "sum"}}, "not in the model"),
        ("y ~ x", {"contrasts": {"x": "sum"}}, "not a factor"),
        ("y ~ g", {"contrasts": {"g": "deviation"}}, "'helmert'"),
        ("y ~ g", {"contrasts": {"g": np.eye(4)}}, "4 rows"),
        ("y ~ s(x, 2):g", {}, "by=g"),
        ("y ~ log(s(x))", {}, "term of its own"),
        ("y ~ strata(g)", {"specials": ()}, "coxph, clogit"),
        ("y ~ x:cluster(g)", {}, "interaction"),
        ("y ~ Surv(x, e)", {}, "left of"),
        ("Surv(y, y %% 3) ~ 1", {}, r"y%%3 takes the values 0, 1, 2"),
        ("Surv(y, g) ~ 1", {}, 'g == "c"'),
        ("Surv(y - 2, e) ~ 1", {}, "negative in row 10"),
        ("Surv(x, y, e) ~ 1", {}, "not after the start time in rows 14, 15"),
        ("Surv(x, y, type = 'interval2') ~ 1", {}, "ends before it begins in rows 14, 15"),
        ("Surv(y, e, type = 'counting') ~ 1", {}, "takes 3"),
    ],
)
def test_faults_are_named(frame, text, options, message):
    with pytest.raises(GamformulaError, match=message):
        made(text, frame, **options)


@pytest.mark.parametrize(
    ("subset", "rows"), [("-c(1, 6)", [3, 4, 5]), ("1:4", [1, 3, 4]), ("-3", [1, 4, 5, 6])]
)
def test_a_subset_may_be_the_positions_of_r(frame, subset, rows):
    # R: rownames(model.frame(y ~ x, d, subset = ...))
    assert_array_equal(made("y ~ x", frame, subset=subset).rows + 1, rows)


def test_faults_outside_the_subset_do_no_harm(frame):
    assert len(made("Surv(x, y, e) ~ log(e)", frame, subset="y > x").rows) == 2


@pytest.mark.parametrize("status", ["e", "e + 1", "e == 1", "event = e"])
def test_every_coding_of_status_means_the_same(frame, status):
    response = made(f"Surv(y, {status}) ~ 1", frame).response
    assert response.kind == "right"
    assert_array_equal(response.status, frame.e)


def test_left_and_interval_censoring(frame):
    assert_array_equal(made("Surv(y, e, type = 'left') ~ 1", frame).response.status, 2 - frame.e)
    # R: unclass(Surv(low, high, type = "interval2"))
    ends = pd.DataFrame({"low": [1, None, 2, 3, None, 4], "high": [2, 5, None, 3, None, np.inf]})
    found = made("Surv(low, high, type = 'interval2') ~ 1", ends)
    assert_array_equal(found.omitted, [4])
    assert_array_equal(found.response.status, [3, 2, 0, 1, 0])
    assert_array_equal(found.response.time, [1, 5, 2, 3, 4])
    assert found.response.upper[0] == 2


def test_strata_and_clusters_make_no_columns_of_their_own(frame):
    # R: names(coef(coxph(...))), names(survfit(coxph(...))$strata)
    found = made("y ~ w * strata(e) + strata(g) + cluster(y)", frame, absorbs_constant=True)
    assert found.recipe.names == ("w", "w:strata(e)e=1")
    assert found.strata.levels == ("e=0, b", "e=1, a", "e=1, c")
    assert_array_equal(found.strata.codes, [1, 0, 2, 0, 2])
    assert len(found.cluster.levels) == 5


def test_without_a_constant_factors_keep_their_contrasts(frame):
    assert made("y ~ g - 1", frame, absorbs_constant=True).recipe.names == ("gb", "gc")


def test_contrast_matrices_are_those_of_r(frame):
    def table(contrasts):
        found = made("y ~ g", frame, contrasts={"g": contrasts})
        return found.recipe.names[1:], found.design.dense()[:3, 1:]

    # R: contr.sum(3), contr.helmert(3), contr.poly(3)
    assert_array_equal(table("sum")[1], [[1, 0], [0, 1], [-1, -1]])
    assert_array_equal(table("contr.helmert")[1], [[-1, -1], [1, -1], [0, 2]])
    assert table("poly")[0] == ("g.L", "g.Q")
    assert_allclose(table("poly")[1].T, [[-1, 0, 1], [1, -2, 1]] / np.sqrt([[2], [6]]), atol=1e-15)
    # R: contrasts(g) <- cbind(c(1, 0, -1)); contrasts(g)
    assert_allclose(table([1, 0, -1])[1][:, 1], [0.4082483, -0.8164966, 0.4082483], rtol=1e-6)
    by_label = pd.DataFrame({"B": [0, 1, 0], "C": [1, 0, 0]}, index=["c", "b", "a"])
    assert table(by_label)[0] == ("gB", "gC")
    assert_array_equal(table(by_label)[1], [[0, 0], [1, 0], [0, 1]])


def test_nothing_shares_memory_with_the_frame():
    values = np.random.default_rng(0).uniform(1, 2, (60_000, 5))
    frame = pd.DataFrame(values, columns=list("yxwoz"), copy=False)
    frame["g"] = pd.Categorical.from_codes(np.arange(60_000) % 4, list("abcd"))
    before = frame.copy()
    found = made("y ~ x * g + offset(o) + s(x, 3, by = z)", frame, weights="w")
    pd.testing.assert_frame_equal(frame, before)
    held = [found.response, found.weights, found.offset, found.design.values]
    held += [block.scale for _, block in found.design.coded if block.scale is not None]
    assert len(held) > 4 and not any(np.shares_memory(array, values) for array in held)


SIDES = ["a * b", "x:a + b", "ns(x, 3) * a", "a * ns(x, 3) * o", "o:a:x", "a:poly(x, 2):b:ns(z, 2)"]


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("n_levels", [3, 12])
def test_the_blocks_of_many_rows_equal_the_dense_columns_of_a_few(side, n_levels):
    rng = np.random.default_rng(0)
    n = 30_000
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    for name, size in {"a": n_levels, "b": 3, "o": 3}.items():
        frame[name] = pd.Categorical(rng.integers(0, size, n), ordered=name == "o")
    found = made(f"~ {side}", frame)
    few = found.recipe.replay(frame[:50], Environment()).design
    assert found.design.coded or n_levels == 3
    assert_allclose(found.design.take(slice(50)).dense(), few.dense(), atol=1e-12)
    beta = rng.normal(size=few.width)
    assert_allclose(found.design.matvec(beta)[:50], few.matvec(beta), atol=1e-10)


def test_a_factor_of_many_levels_needs_no_table():
    n = np.arange(60_000)
    frame = pd.DataFrame({"id": n % 10_000, "g": n // 20_000})
    [(_, block)] = made("~ factor(id)", frame).design.coded
    assert isinstance(block, IndicatorBlock) and block.width == 9_999
    with pytest.raises(GamformulaError, match=r"factor\(id\).*too many"):
        made("~ C(factor(id), sum)", frame)
    frame["id"] = n % 1_000
    design = made("~ factor(id) + factor(id):ordered(g)", frame).design
    assert all(isinstance(block, IndicatorBlock) for _, block in design.coded)
    # Row 20,001 has id 1 and the middle level, where contr.poly(3) is 0 and -2 / sqrt(6).
    row = design.take(slice(20_001, 20_002)).dense()[0]
    assert_allclose(row[[0, 1, 1_001, 2_001]], [1, 1, 0, -2 / 6**0.5], atol=1e-15)


@pytest.mark.parametrize(
    ("side", "named"),
    [
        ("factor(a) * factor(b)", r"factor\(a\):factor\(b\)"),
        ("factor(a):factor(a %% 2)", r"factor\(a\):factor\(a%%2\)"),
        ("factor(b) * a", r"factor\(b\)"),
        ("s(a, by = factor(b))", "by= has 50,000 levels"),
        ("ns(a, 1e6)", r"ns\(a, 1e\+06\)"),
        ("poly(a, b, a + b, degree = 100)", "poly"),
        ("I(1:1e12)", "length"),
        ("rep(a, 1e6)", "length"),
        ("cut(a, 1e9)", "intervals"),
    ],
)
def test_a_design_too_large_is_refused_by_name(side, named):
    n = np.arange(100_000)
    with pytest.raises(GamformulaError, match=named):
        made(f"~ {side}", pd.DataFrame({"a": n, "b": n // 2}))


def test_long_identifiers_stay_apart():
    ids = 2**60 + np.arange(4) // 2
    for column in (ids, ids.astype(object), pd.array([*ids[:3], None], dtype="Int64")):
        found = made("~ strata(id)", pd.DataFrame({"id": column}))
        assert_array_equal(found.strata.codes[:3], [0, 0, 1])
