import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.text import Text

from gamformula.errors import GamformulaError
from gamformula.plots import diagnostics, exploration, inference
from gamformula.plots.marks import trend
from gamformula.plots.terms import Picture, Variable, draw_pictures
from gamformula.survival.survfit import survfit

# As mathematics this cannot be parsed, and matplotlib keeps names like it out of legends.
NAME = r"_$\nonsense{x_1$"
Z = np.linspace(-3, 3, 13)
CURVES = survfit("Surv(t, e) ~ g", {"t": [1, 2, 4] * 2, "e": [1, 0, 1] * 2, "g": [*"aaabbb"]})
FRAME = pd.DataFrame({NAME: Z, "f": pd.Categorical([NAME, "b"] * 6 + [None])})
SQUARE = pd.DataFrame(np.eye(2), [NAME, "f"], [NAME, "f"])
ROWS = pd.DataFrame(
    {"fitted": Z, "residual": Z**3, "standardised": Z, "cooks_distance": Z**2}, index=[NAME] * 13
)
GRID = np.meshgrid(Z, Z)
LEVELS = Variable(NAME, np.arange(2), [NAME, "b"])


def picture(x, by=None):
    fit = np.add.outer([0] if by is None else by.grid, x.grid)
    return Picture(NAME, x, by, np.array([fit, fit - 1, fit + 1]), remark=NAME)


DRAWINGS = {
    "survival": (1, lambda ax: CURVES.plot(labels=[NAME, "b"], title=NAME, xlabel=NAME, ax=ax)),
    "log-minus-log": (1, lambda ax: CURVES.plot("log-minus-log", labels=[NAME, "b"], ax=ax)),
    "profile": (
        1,
        lambda ax: inference.profile_curves({NAME: pd.DataFrame({"value": Z, "z": Z})}, ax=ax),
    ),
    "contours": (
        1,
        lambda ax: inference.profile_contours(*GRID, np.hypot(*GRID), names=(NAME, NAME), ax=ax),
    ),
    "bootstrap": (
        1,
        lambda ax: inference.bootstrap_distributions(FRAME[[NAME]], [0], limits=[[-1, 1]], ax=ax),
    ),
    "forest": (
        1,
        lambda ax: inference.forest(
            pd.DataFrame({"fit": 2, "lwr": 1, "upr": 3}, [NAME]), xlabel="x", ratios=True, ax=ax
        ),
    ),
    "path": (
        1,
        lambda ax: inference.selection_path(
            [1, 2], [2, 1], stage=[NAME, "b"], chosen=1, ylabel="BIC", ax=ax
        ),
    ),
    "terms": (
        3,
        lambda ax: draw_pictures(
            [
                picture(Variable(NAME, Z), LEVELS),
                picture(LEVELS),
                picture(Variable(NAME, Z), Variable(NAME, Z)),
            ],
            ax=ax,
        ),
    ),
    "diagnostics": (
        4,
        lambda ax: diagnostics.residual_diagnostics(
            ROWS, fitted="x", residual="y", n_params=2, ax=ax
        ),
    ),
    "influence": (1, lambda ax: diagnostics.unit_influence(FRAME[[NAME]], unit="Set", ax=ax)),
    "marginals": (2, lambda ax: exploration.marginals(FRAME, ax=ax)),
    "pairs": (4, lambda ax: exploration.scatterplot_matrix(FRAME, SQUARE, ax=ax)),
    "correlations": (1, lambda ax: exploration.correlation_map(SQUARE, ax=ax)),
}


@pytest.mark.parametrize("kind", DRAWINGS)
def test_text_stays_text_in_the_callers_axes(kind):
    count, draw = DRAWINGS[kind]
    figure, axes = plt.subplots(1, count, figsize=(4 * count, 3))
    before = dict(mpl.rcParams)
    assert list(np.ravel(draw(axes))) == list(np.ravel(axes))
    figure.draw_without_rendering()
    assert any(NAME in text.get_text() for text in figure.findobj(Text))
    assert plt.get_fignums() == [figure.number]
    assert dict(mpl.rcParams) == before


def test_axes_that_do_not_suit_are_refused():
    with pytest.raises(GamformulaError, match="4 panels, but ax holds 1"):
        DRAWINGS["diagnostics"][1](plt.gca())
    with pytest.raises(GamformulaError, match="must be matplotlib axes"):
        DRAWINGS["forest"][1](plt.gcf())


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    for _, draw in DRAWINGS.values():
        with pytest.raises(ImportError, match="pip install matplotlib") as caught:
            draw(None)
        assert isinstance(caught.value, GamformulaError)


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, gamformula.plots.terms; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_profile_marks_the_cut_offs_that_it_reaches():
    ax = inference.profile_curves({"b": pd.DataFrame({"value": Z, "z": Z * 0.7})})
    assert {text.get_text(): text.xy[1] for text in ax.texts} == pytest.approx(
        {"80%": 1.642374, "95%": 3.841459}  # qchisq(c(0.8, 0.95), 1)
    )


@pytest.mark.parametrize("shape", [(61, 61), (-1,)])
def test_the_contour_of_a_round_bowl_is_the_chi_squared_circle(shape):
    x, y = (side.reshape(shape) for side in np.meshgrid(*[np.linspace(-3, 3, 61)] * 2))
    ax = inference.profile_contours(x, y, x**2 + y**2, names=("a", "b"))
    vertices = ax.collections[0].get_paths()[2].vertices  # After those of 50% and 80%.
    assert (vertices**2).sum(axis=1) == pytest.approx(5.991465, rel=0.01)  # qchisq(0.95, 2)


def test_a_histogram_says_how_many_resamples_it_leaves_out():
    values = np.r_[np.linspace(0, 1, 99), 1e9, np.nan]
    ax = inference.bootstrap_distributions(pd.DataFrame({"b": values}), [0.5], limits=[[0, 1]])
    assert sum(bar.get_height() for bar in ax.patches) == 99
    assert "1 far outside" in ax.get_xlabel()


def test_a_forest_plot_shows_open_and_missing_intervals():
    rows = [[1.25, 0.8, 1.953], [9, 2, np.inf], [np.nan] * 3]
    frame = pd.DataFrame(rows, list("abc"), ["fit", "lwr", "upr"])
    ax = inference.forest(frame, xlabel="Odds ratio", ratios=True)
    assert [text.get_text() for text in ax.texts] == [
        "1.25 (0.80 to 1.95)",
        "9.00 (2.00 to \N{INFINITY})",
        "not estimable",
    ]
    assert ax.get_xscale() == "log" and ax.get_xlim()[0] < 0.8
    assert [segment[:, 0].tolist() for segment in ax.collections[0].get_segments()] == [
        [0.8, 1.953],
        [2, ax.get_xlim()[1]],
    ]


def test_a_trend_follows_a_line_and_needs_two_places():
    ax = plt.gca()
    trend(ax, np.ones(5), np.arange(5.0))
    assert not ax.lines
    x = np.r_[np.arange(50.0), np.nan]
    trend(ax, x, 3 - 2 * x)
    assert ax.lines[0].get_ydata() == pytest.approx(3 - 2 * ax.lines[0].get_xdata())
