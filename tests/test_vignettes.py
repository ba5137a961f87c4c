"""Every vignette runs, and prints the figures from which its text draws conclusions."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import gamformula as gf

ROOT = Path(__file__).parents[1]
VIGNETTES = sorted((ROOT / "vignettes").glob("*.py"))

# These keep the prose in step with the output. The tests of each model hold its numbers to R's.
QUOTED = {
    "tour": ["0.1193", "2.8174", "0.0179", "0.02233", "1.083 3.058", "0.5737", "0.246"],
    "regression_with_r": ["0.03833", "0.5213", "-328.0 -537.0 -119.0", "13.2", "0.43 0.79"],
    "generalized_additive_models": ["0.0756", "0.0064", "0.1399", "0.0427", "0.813", "0.080"],
    "matched_case_control": ["conditional 7.3 4.1", "stratum=39", "0.2065", "0.03687", "0.05683"],
    "local_likelihood_logistic": ["328.26", "302.33", "306.72", "age by year: 6.5"],
    "longitudinal_trial": ["0.045 without patients, 0.151", "82.258", "0.72 (0.53 to 0.97)"],
    "adaptive_splines": [],
    "air_pollution": ["Dispersion: 1.21", "Adjusted: 0.19% (0.00 to 0.38)"],
    "competing_risks": ["0.7904", "0.09981", "1.18 (1.00 to 1.39)", "0.84 (0.75 to 0.95)"],
    "trial_report": ["0.67 (0.53 to 0.85)", "0.1214"],
    "risk_score": ["276 of 418"],
}

# The tour must work where only the required dependencies are installed.
WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "dask", "sklearn", "joblib", "tqdm", "polars"]))
sys.path.insert(0, sys.argv[1])
runpy.run_path(sys.argv[2])
"""


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_vignette_runs_and_writes_no_file(path, tmp_path, monkeypatch, capsys):
    if "matplotlib" in path.read_text(encoding="utf-8"):
        plt = pytest.importorskip("matplotlib.pyplot", reason="this vignette draws pictures")

        def draw_and_close():
            for number in plt.get_fignums():
                plt.figure(number).canvas.draw()
            plt.close("all")

        monkeypatch.setattr(plt, "show", draw_and_close)
    if path.stem == "local_likelihood_logistic":
        # It refits 800 simulated responses, and none of its figures above comes from them.
        in_full = gf.Fit.simulate_df
        monkeypatch.setattr(
            gf.Fit, "simulate_df", lambda fit, term, n, seed: in_full(fit, term, 3, seed=seed)
        )
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    printed = " ".join(capsys.readouterr().out.split())
    assert printed
    assert [figure for figure in QUOTED[path.stem] if figure not in printed] == []
    assert not list(tmp_path.iterdir())


def test_the_tour_needs_no_optional_package(tmp_path):
    tour = ROOT / "vignettes" / "tour.py"
    command = [sys.executable, "-c", WITHOUT_EXTRAS, str(ROOT), str(tour)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Hazard ratios" in done.stdout


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_vignette_is_listed_and_opens_as_a_notebook(path):
    assert path.name in (ROOT / "vignettes" / "README.md").read_text(encoding="utf-8")
    assert path.read_text(encoding="utf-8").startswith("# %% [markdown]\n")
