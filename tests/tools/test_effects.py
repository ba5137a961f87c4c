import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gamformula as gf

LIMITS = ["fit", "lwr", "upr"]
FORMULA = "low ~ ns(age, 3) + lwt * smoke + factor(race)"
Z = 1.959963984540054  # qnorm(0.975)
births, veterans = gf.datasets.load("birthwt"), gf.datasets.load("veteran")
housing = gf.datasets.load("housing")


@pytest.fixture(scope="module")
def fit():
    return gf.glm(FORMULA, births, family="binomial")


def limits(table):
    return table[LIMITS].to_numpy()


def wald(fit, label):
    return fit.coef[label] + np.array([0, -Z, Z]) * fit.se[label]


def test_effects_and_contrasts_are_rs(fit, r):
    expected = r(
        f"""m <- glm({FORMULA}, binomial, d, epsilon = 1e-14); z <- qnorm(c(0.5, 0.025, 0.975))
        new <- data.frame(age = c(35, 20), lwt = median(d$lwt), smoke = 1, race = 1)
        p <- predict(m, new, se.fit = TRUE)
        x <- model.matrix(delete.response(terms(m)), new, xlev = m$xlevels)
        u <- x[1, ] - x[2, ]
        mu <- plogis(p$fit); g <- c((mu * (1 - mu) * c(1, -1)) %*% x)
        list(effects = plogis(p$fit + outer(p$se.fit, z)),
             ratio = exp(sum(u * coef(m)) + z * sqrt(c(u %*% vcov(m) %*% u))),
             risk = mu[[1]] - mu[[2]] + z * sqrt(c(g %*% vcov(m) %*% g)))""",
        d=births,
    )
    pair, shared = ({"age": 35}, {"age": 20}), {"smoke": 1}
    found = {
        "effects": fit.effects("age", at=[35, 20], given=shared),
        "ratio": fit.contrast(*pair, exponentiate=True, given=shared),
        "risk": fit.contrast(*pair, given=shared, type="response"),
    }
    for name, table in found.items():
        assert limits(table).ravel() == pytest.approx(np.ravel(expected[name]), rel=1e-5)


def test_other_columns_are_held_at_typical_values_and_the_heading_says_so(fit):
    table = fit.effects("race")
    assert list(table.columns) == ["race", *LIMITS]
    assert "Held at age = 23, lwt = 121, smoke = 0" in table.heading  # sapply(birthwt, median)
    new = {"race": [1, 2, 3], "age": [23] * 3, "lwt": [121] * 3, "smoke": [0] * 3}
    assert limits(table) == pytest.approx(
        limits(fit.predict(new, "response", interval="confidence"))
    )


def test_grids_span_the_fitted_rows_and_are_crossed():
    fit = gf.lm("bwt ~ age + log(lwt) + I(ui == 1)", births, subset="age <= 30")
    assert list(fit.effects("age")["age"]) == list(range(14, 31))
    table = fit.effects(["age", "ui"], at={"age": [20, 25]}, given={"lwt": [100, 150]})
    assert table[["lwt", "age", "ui"]].to_numpy().tolist() == [
        [lwt, age, ui] for lwt in (100, 150) for age in (20, 25) for ui in (0, 1)
    ]


def test_text_logical_and_date_columns_and_awkward_names():
    frame = pd.DataFrame(
        {
            "y": births["bwt"],
            "fit": births["smoke"] > 0,
            "my level": np.where(births["ui"], "b", "a"),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(births["lwt"], unit="D"),
        }
    )
    model = gf.lm("y ~ fit + `my level` + day", frame)
    assert list(model.effects("fit")["fit_"]) == [False, True]
    assert list(model.effects("my level")["my level"]) == ["a", "b"]
    days = model.effects("day")
    assert list(days["day"].iloc[[0, -1]]) == [frame["day"].min(), frame["day"].max()]
    assert days["fit"].iloc[-1] - days["fit"].iloc[0] == pytest.approx(170 * model.coef["day"])


def test_averaging_a_saturated_model_gives_the_proportions_and_their_wald_limits():
    found = gf.glm("low ~ smoke", births, family="binomial").effects("smoke", average=True)
    cases, others = np.array([29, 30]), np.array([86, 44])  # with(birthwt, table(smoke, low))
    reach = np.outer(np.sqrt(1 / cases + 1 / others), [0, -Z, Z])
    assert limits(found) == pytest.approx(special.expit(np.log(cases / others)[:, None] + reach))


def test_the_average_is_the_mean_prediction_with_the_delta_methods_error(fit):
    design = gf.model_matrix(FORMULA, births.assign(smoke=1))[fit.coef.index].to_numpy()
    chances = special.expit(design @ fit.coef.to_numpy())
    gradient, mean = chances * (1 - chances) @ design / len(births), chances.mean()
    error = np.sqrt(gradient @ fit.vcov.to_numpy() @ gradient) / (mean * (1 - mean))
    expected = special.expit(special.logit(mean) + np.array([0, -Z, Z]) * error)
    assert limits(fit.effects("smoke", at=1, average=True))[0] == pytest.approx(expected)


def test_an_ordered_response_has_a_row_for_each_level():
    fit = gf.polr("Sat ~ Infl", housing, weights="Freq")
    held, averaged = fit.effects("Infl"), fit.effects("Infl", average=True)
    assert list(held["level"]) == list(averaged["level"]) == ["Low", "Medium", "High"] * 3
    assert held.groupby("Infl", observed=True)["fit"].sum().to_numpy() == pytest.approx(1)
    # With no other column there is nothing to average over.
    assert limits(averaged) == pytest.approx(limits(held))


def test_averages_count_weights_as_repeated_rows():
    repeated = housing.loc[housing.index.repeat(housing["Freq"])]
    fits = (
        gf.polr("Sat ~ Infl + Type", housing, weights="Freq"),
        gf.polr("Sat ~ Infl + Type", repeated),
    )
    weighted, plain = (limits(fit.effects("Infl", average=True)) for fit in fits)
    assert weighted == pytest.approx(plain)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gf.glm("status ~ s(age, 3) + karno", veterans, family="binomial"),
        lambda: gf.glm("status ~ lo(age) + karno", veterans, family="poisson", offset="log(time)"),
        lambda: gf.glm("time ~ karno", veterans, family="poisson", offset=np.ones(137)).robust(),
        lambda: gf.coxph("Surv(time, status) ~ karno + s(age) + strata(celltype)", veterans),
        lambda: gf.clogit("trt ~ karno + strata(age)", veterans),
        lambda: gf.survreg("Surv(time, status) ~ karno + celltype", veterans),
        lambda: gf.polr("cut(time, c(0, 30, 100, 999)) ~ karno + age", veterans),
    ],
)
def test_a_unit_contrast_is_the_coefficient_in_every_model(make):
    fit = make()
    found = fit.contrast({"karno": 61}, {"karno": 60}, exponentiate=True)
    assert limits(found)[0] == pytest.approx(np.exp(wald(fit, "karno")))


def test_least_squares_contrasts_use_t():
    fit = gf.lm("bwt ~ smoke", births)
    groups = (births["bwt"][births["smoke"] == k] for k in (1, 0))
    expected = stats.ttest_ind(*groups).confidence_interval(0.9)
    found = fit.contrast({"smoke": 1}, {"smoke": 0}, level=0.9)
    assert limits(found)[0, 1:] == pytest.approx(list(expected))


def test_a_cox_models_effects_are_its_relative_risks():
    fit = gf.coxph("Surv(time, status) ~ karno + strata(celltype)", veterans)
    expected = np.exp((80 - veterans["karno"].mean()) * wald(fit, "karno"))
    assert limits(fit.effects("karno", at=80))[0] == pytest.approx(expected)


def test_a_varying_coefficient_is_contrasted_at_given_times():
    fit = gf.coxph("Surv(time, status) ~ tv(karno, df=1)", veterans)
    found = fit.contrast({"karno": 1}, {"karno": 0}, given={"time": [10, 20, 30]})
    first, second = np.diff(found["fit"])
    assert first == pytest.approx(second) and first > 0


def test_a_local_smooths_contrast_vanishes_as_the_settings_meet():
    fit = gf.lm("accel ~ lo(times, span=0.3)", gf.datasets.load("mcycle"))
    found = fit.contrast({"times": [20, 20.01, 30]}, {"times": 20})
    same, near, far = found["upr"] - found["lwr"]
    assert same == 0 < near < far / 100


@given(st.floats(14, 45), st.floats(14, 45))
def test_a_contrast_is_a_difference_of_predictions(fit, a, b):
    ends = fit.effects("age", at=[a, b], type="link")["fit"]
    forth, back = (limits(fit.contrast({"age": x}, {"age": y}))[0] for x, y in ((a, b), (b, a)))
    assert forth[0] == pytest.approx(ends[0] - ends[1], abs=1e-9)
    assert forth == pytest.approx(-back[[0, 2, 1]], abs=1e-9)


def test_a_contrast_that_the_data_cannot_estimate_warns():
    fit = gf.lm("bwt ~ lwt + twice", births.assign(twice=2 * births["lwt"]))
    with pytest.warns(gf.GamformulaWarning, match="arbitrary"):
        fit.contrast({"lwt": 130}, {"lwt": 120})


def test_the_users_frame_is_not_changed_and_later_changes_do_not_count():
    frame = births.copy()
    fit = gf.lm("bwt ~ age + lwt", frame)
    before = fit.effects("age", at=20, average=True)
    pd.testing.assert_frame_equal(frame, births)
    frame["lwt"] = 0
    assert pickle.loads(pickle.dumps(fit)).effects("age", at=20, average=True).equals(before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.effects("agee"), "Did you mean 'age'"),
        (lambda m: m.effects("race", at=4), "new level, '4'"),
        (lambda m: m.effects("age", at=[20, np.nan]), "needs a value for age"),
        (lambda m: m.effects("age", given={"age": 3}), "both vary and be given"),
        (lambda m: m.effects("age", at={"lwt": 3}), "given="),
        (lambda m: m.effects("age", type="terms"), "'response', 'link'"),
        (lambda m: m.contrast(35, 20), "must map columns"),
        (lambda m: m.contrast({"age": [1, 2]}, {"age": [1, 2, 3]}), "equally long"),
        (lambda m: m.contrast({"age": 30}, {}, True, type="response"), "exponentiated"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(gf.GamformulaError, match=message):
        call(fit)


@pytest.mark.parametrize("average", [False, True])
def test_effects_under_a_varying_coefficient_do_not_depend_on_its_columns_origin(average):
    def effects(data):
        fit = gf.coxph("Surv(time, status) ~ tv(karno, df=2) + age", data)
        return fit.effects("age", at=[40, 70], average=average)

    found, shifted = effects(veterans), effects(veterans.assign(karno=veterans["karno"] + 500))
    assert limits(found) == pytest.approx(limits(shifted), rel=1e-5)
    assert "relative to karno = 60, at the same time" in found.heading


def test_a_varying_coefficients_effect_is_its_contrast_with_the_median():
    fit = gf.coxph("Surv(time, status) ~ tv(karno, df=2)", veterans)
    times = {"time": [10, 100]}
    expected = fit.contrast({"karno": 80}, {"karno": 60}, True, given=times)
    assert limits(fit.effects("karno", at=80, given=times)) == pytest.approx(limits(expected))


@pytest.mark.parametrize("response", ["start, stop, event", "event=event, time2=stop, time=start"])
def test_a_time_before_the_typical_start_can_be_given(response):
    heart = gf.datasets.load("heart").query("start > 0")
    fit = gf.coxph(f"Surv({response}) ~ tv(age, df=1)", heart)
    early = fit.contrast({"age": 1}, {"age": 0}, given={"stop": [5, 105, 205]})
    assert heart["start"].median() > 5
    assert np.diff(early["fit"], 2) == pytest.approx(0, abs=1e-9)
    assert "start" not in early.heading and "event" not in early.heading
    assert fit.effects("stop", at=5, average=True)["fit"].notna().all()


def test_comparing_strata_warns_and_comparing_within_one_does_not():
    fit = gf.coxph("Surv(time, status) ~ karno * strata(celltype)", veterans)
    with pytest.warns(gf.GamformulaWarning, match="strata depend on celltype"):
        fit.contrast({"celltype": "large"}, {"celltype": "adeno"})
    with pytest.warns(gf.GamformulaWarning, match="strata depend on celltype"):
        fit.effects("celltype")
    within = fit.contrast({"karno": 1}, {"karno": 0}, given={"celltype": "squamous"})
    assert limits(within)[0] == pytest.approx(wald(fit, "karno"))


@pytest.mark.parametrize(
    ("link", "name"), [("logit", "Odds ratio"), ("log", "Risk ratio"), ("probit", "Exponential")]
)
def test_a_ratio_is_named_only_where_it_has_a_meaning(link, name):
    fit = gf.glm("low ~ smoke", births, family=gf.binomial(link))
    assert fit.contrast({"smoke": 1}, {"smoke": 0}, True).heading.startswith(name)
