from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.text import Text

import gamformula as gf

births, veterans = gf.datasets.load("birthwt"), gf.datasets.load("veteran")
air, cars = gf.datasets.load("airquality"), gf.datasets.load("mtcars")

RIGHT = "s(age, 3) + karno + celltype"
MAKERS = {
    "lm": lambda: gf.lm(f"log(time) ~ {RIGHT}", veterans),
    "glm": lambda: gf.glm(f"time ~ {RIGHT}", veterans, family=gf.gamma("log")),
    "backfit": lambda: gf.glm(
        "time > 80 ~ lo(age) + karno + celltype", veterans, family="binomial"
    ),
    "coxph": lambda: gf.coxph(f"Surv(time, status) ~ {RIGHT} + strata(trt)", veterans),
    "clogit": lambda: gf.clogit(f"trt ~ {RIGHT} + strata(diagtime)", veterans),
    "survreg": lambda: gf.survreg(f"Surv(time, status) ~ {RIGHT}", veterans),
    "polr": lambda: gf.polr(f"cut(time, c(0, 30, 100, 999)) ~ {RIGHT}", veterans),
}


@cache
def model(name):
    return MAKERS[name]()


def band(ax, k=0):
    """The lower and upper edges of a band, at each x."""
    corners = pd.DataFrame(ax.collections[k].get_paths()[0].vertices, columns=["x", "y"])
    return corners.groupby("x")["y"].agg(["min", "max"]).to_numpy().T


@pytest.mark.parametrize("name", MAKERS)
def test_term_plots_show_what_predict_gives(name):
    fit = model(name)
    curve, _, levels = fit.plot()
    age, height = curve.lines[0].get_data()
    assert (age[0], age[-1]) == (34, 81)  # range(veteran$age)
    kinds = veterans["celltype"].cat.categories
    new = pd.DataFrame({"age": age, "karno": 50, "celltype": np.resize(kinds, len(age))})
    expected = fit.predict(new, type="terms", se_fit=True)
    values, errors = expected["fit"].to_numpy().T, expected["se_fit"].to_numpy().T
    assert height == pytest.approx(values[0])
    assert band(curve) == pytest.approx(values[0] + np.outer([-2, 2], errors[0]))
    assert levels.lines[1].get_ydata() == pytest.approx(values[2, :4])
    assert [label.get_text() for label in levels.get_xticklabels()] == list(kinds)


@pytest.mark.parametrize("name", MAKERS)
def test_every_model_has_every_general_plot(name):
    counts = {"effects": 3, "forest": 1, "diagnostics": 4, "influence": 4, "autocorrelation": 1}
    for kind, count in counts.items():
        axes = np.ravel(model(name).plot(kind))
        assert len(axes) == count
        assert all(np.isfinite(ax.dataLim.get_points()).all() for ax in axes)


def test_partial_residuals_stand_at_their_rows_despite_gaps_and_zero_weights():
    fit = gf.lm("Ozone ~ log(Wind) + Temp", air, na_action="exclude", weights="Day > 3")
    used = air[air["Ozone"].notna() & (air["Day"] > 3)]
    ax = fit.plot(terms="log(Wind)", residuals=True)
    drawn = ax.lines[1].get_xydata()
    expected = np.c_[used["Wind"], fit.residuals("partial").loc[used.index, "log(Wind)"]]
    assert drawn[~np.isnan(drawn[:, 1])] == pytest.approx(expected)
    assert len(fit.plot("diagnostics")[0].lines[0].get_xdata()) == len(used)


def test_bands_and_rug_can_be_left_out():
    assert len(model("lm").plot(terms="karno").collections) == 2
    assert not model("lm").plot(terms="karno", bands=False, rug=False).collections


def test_an_interaction_has_a_curve_for_each_level():
    fit = gf.lm("mpg ~ factor(cyl) + wt:factor(cyl)", cars)
    ax = fit.plot(terms="factor(cyl):wt")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["4", "6", "8"]
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in ax.lines[:3]]
    assert slopes == pytest.approx(list(fit.coef.iloc[3:]))


def test_a_varying_coefficient_is_drawn_for_one_unit():
    x, z = np.linspace(0, 1, 60), np.resize([1.0, 2, 5], 60)
    noise = np.random.default_rng(0).normal(0, 1e-4, 60)
    fit = gf.lm("y ~ s(x, df=3, by=z)", {"x": x, "z": z, "y": (3 + x) * z + noise})
    grid, height = fit.plot().lines[0].get_data()
    assert height == pytest.approx(3 + grid, abs=1e-3)


def test_a_coefficient_that_varies_in_time_is_drawn_against_time():
    fit = gf.coxph("Surv(time, status) ~ tv(karno, 3)", veterans)
    time, height = fit.plot().lines[0].get_data()
    expected = fit.contrast({"karno": 1}, {"karno": 0}, given={"time": time})["fit"]
    assert (time[0], time[-1]) == (1, 999)
    assert height == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("term", ["te(Temp, Wind)", "lo(Temp, Wind)", "Temp:Wind"])
def test_a_surfaces_contours_are_level(term):
    fit = gf.lm(f"Ozone ~ {term}", air)
    ax = fit.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Temp", "Wind")
    contours = ax.collections[-1]
    places = np.vstack([path.vertices for path in contours.get_paths()])
    levels = np.repeat(contours.levels, [len(path.vertices) for path in contours.get_paths()])
    found = fit.predict(pd.DataFrame(places, columns=["Temp", "Wind"]), type="terms")[term]
    assert len(levels) > 50 and found.to_numpy() == pytest.approx(levels, abs=1)


def test_odd_terms_are_drawn_against_what_they_read():
    outside = np.linspace(0, 1, 189)
    frame = births.assign(day=pd.to_datetime(births["bwt"], unit="D"), flag=births["ui"] > 0)
    formula = "low ~ outside + I(age / lwt) + cut(age, 3) + s(day, 3) + flag + poly(lwt, 2)"
    axes = gf.lm(formula, frame, env={"outside": outside}).plot(residuals=True)
    names = ["outside", "I(age/lwt)", "cut(age, 3)", "day", "flag", "lwt"]
    assert [ax.get_xlabel() for ax in axes] == names
    assert "1980" in [label.get_text() for label in axes[3].get_xticklabels()]


def test_a_term_with_no_variable_is_left_out_with_a_warning():
    block = np.random.default_rng(0).normal(size=(32, 2))
    with pytest.warns(gf.GamformulaWarning, match="block has several columns"):
        assert gf.lm("mpg ~ wt + block", cars, env={"block": block}).plot().get_xlabel() == "wt"


def test_effect_plots_show_what_effects_gives():
    fit = gf.glm("low ~ lwt * smoke + age", births, family="binomial")
    ax = fit.plot("effects", terms="lwt:smoke", level=0.8)
    lwt, height = ax.lines[1].get_data()
    expected = fit.effects("lwt", at=lwt, given={"smoke": 1}, level=0.8)
    assert height == pytest.approx(expected["fit"].to_numpy())
    assert band(ax, 1) == pytest.approx(expected[["lwr", "upr"]].to_numpy().T)
    chances = [line.get_ydata() for line in model("polr").plot("effects", terms="age").lines]
    assert len(chances) == 3 and np.sum(chances, axis=0) == pytest.approx(1)


def test_a_forest_plot_has_ratios_with_profile_limits_and_no_basis():
    fit = gf.glm("low ~ ns(age, 2) + smoke", births, family="binomial")
    ax = fit.plot("forest")
    assert ax.get_xlabel() == "Odds ratio (95% interval)"
    assert [label.get_text() for label in ax.get_yticklabels()] == ["smoke"]
    drawn = ax.collections[0].get_segments()[0][:, 0]
    assert drawn == pytest.approx(np.exp(fit.confint("smoke").to_numpy()[0]))
    assert fit.plot("forest", exponentiate=False).get_xscale() == "linear"
    assert model("coxph").plot("forest").get_xlabel().startswith("Hazard ratio")
    assert model("lm").plot("forest").get_xlabel().startswith("Coefficient")


def test_diagnostics_show_rs_points(r):
    expected = r(
        """m <- glm(carb ~ hp, poisson, d, epsilon = 1e-14)
        list(cbind(predict(m), residuals(m)), cbind(hatvalues(m), rstandard(m, type = "pearson")),
             sapply(qqnorm(rstandard(m), plot.it = FALSE), sort))""",
        d=cars,
    )
    first, quantiles, _, last = gf.glm("carb ~ hp", cars, family="poisson").plot("diagnostics")
    for ax, points in zip((first, last, quantiles), expected, strict=True):
        assert ax.lines[0].get_xydata() == pytest.approx(np.array(points), rel=1e-5, abs=1e-8)


def test_diagnostics_name_the_extreme_rows_by_their_labels():
    fit = gf.lm("mpg ~ wt", cars.set_axis([f"car {k + 1}" for k in range(32)]))
    # order(-abs(residuals(lm(mpg ~ wt, mtcars))))[1:3]
    assert [t.get_text() for t in fit.plot("diagnostics")[0].texts] == [
        "car 18",
        "car 20",
        "car 17",
    ]


def test_autocorrelations_are_rs(r):
    expected = r("c(acf(residuals(lm(Temp ~ Wind, d)), plot = FALSE)$acf)[-1]", d=air)
    spikes = gf.lm("Temp ~ Wind", air).plot("autocorrelation").collections[0].get_segments()
    assert [spike[1, 1] for spike in spikes] == pytest.approx(expected)


def test_a_matched_fits_influence_is_by_set():
    fit = gf.clogit("case ~ induced + strata(stratum)", gf.datasets.load("infert"))
    ax = fit.plot("influence")
    expected = fit.dfbeta(by="set")["induced"] / fit.se["induced"]
    assert sorted(s[1, 1] for s in ax.collections[0].get_segments()) == pytest.approx(
        sorted(expected)
    )
    assert ax.get_xlabel().startswith("Matched set")


def test_checks_of_proportional_hazards():
    fit = model("coxph")
    drawn = fit.plot("schoenfeld", terms="karno").lines[0].get_ydata()
    assert np.array(drawn) == pytest.approx(fit.residuals("scaledsch")["karno"].to_numpy())
    _, _, by_type, by_stratum = fit.plot("log-minus-log")
    assert by_type.get_legend().get_texts()[2].get_text() == "celltype = adeno"
    assert len(by_stratum.lines) == 2
    curve = gf.survfit("Surv(time, status) ~ 1", veterans[veterans["celltype"] == "adeno"]).table
    expected = np.log(-np.log(curve["surv"][curve["surv"] > 0].to_numpy()))
    assert np.array(by_type.lines[2].get_ydata()) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["terms", "effects", "forest", "influence"])
def test_the_users_names_stay_text(kind):
    frame = pd.DataFrame({"y": cars["mpg"], r"$x_$": np.where(cars["am"], "$a^$", "<b>")})
    ax = gf.lm("y ~ .", frame).plot(kind, ax=plt.gca())
    ax.figure.draw_without_rendering()
    assert any("$x_$" in text.get_text() for text in ax.figure.findobj(Text))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kind": "residuals"}, "'diagnostics'"),
        ({"terms": "karn"}, "Did you mean 'karno'"),
        ({"terms": 3}, "label or a list"),
        ({"kind": "forest", "residuals": True}, "takes no residuals="),
        ({"kind": "schoenfeld"}, "Cox model"),
        ({"kind": "log-minus-log"}, "censored on the right"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(keywords, message):
    with pytest.raises(gf.GamformulaError, match=message):
        model("lm").plot(**keywords)
    assert not plt.get_fignums()


def test_a_fit_saved_without_its_rows_draws_the_same_curves(tmp_path):
    model("backfit").save(tmp_path / "fit")
    loaded = gf.load(tmp_path / "fit")
    for kind in ("terms", "effects"):
        ours, theirs = (
            fit.plot(kind)[0].lines[0].get_xydata() for fit in (loaded, model("backfit"))
        )
        assert ours == pytest.approx(theirs)
    assert loaded.plot("forest").get_xlabel() == "Odds ratio (95% Wald interval)"
    with pytest.raises(gf.GamformulaError, match="data=True"):
        loaded.plot(residuals=True)


def test_an_aliased_term_is_not_passed_off_as_no_effect():
    fit = gf.lm("mpg ~ wt + I(2 * wt)", gf.datasets.load("mtcars"))
    assert ["aliased" in ax.get_title("left") for ax in fit.plot()] == [False, True]


def test_relative_risks_are_drawn_on_a_logarithmic_axis():
    veterans = gf.datasets.load("veteran")
    assert gf.coxph("Surv(time, status) ~ karno", veterans).plot("effects").get_yscale() == "log"
    assert gf.lm("time ~ karno", veterans).plot("effects").get_yscale() == "linear"


def test_effects_that_vary_in_time_say_at_what_time_they_are_drawn():
    fit = gf.coxph("Surv(time, status) ~ tv(karno, df=2)", gf.datasets.load("veteran"))
    assert fit.plot("effects").get_title("left") == "time = 80"  # median(veteran$time)
