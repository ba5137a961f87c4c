"""A write that fails leaves the earlier file."""

import os
import stat

import pytest

import gamformula as gf
from gamformula.files import replacing
from gamformula.reports.table import Table


@pytest.mark.parametrize("method", ["to_markdown", "to_latex"])
def test_a_failed_export_leaves_the_earlier_file(method, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "table"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(gf.GamformulaError, match=r"Cannot write .*table: No space"):
        getattr(Table({"n": [1]}), method)(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_interruption_leaves_nothing_behind(tmp_path):
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "new") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_a_label_that_is_not_unicode_is_written_as_its_code(tmp_path):
    Table({"n": [1]}, heading="caf\udce9").to_markdown(tmp_path / "table")
    assert (tmp_path / "table").read_text().startswith(r"caf\udce9")


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_link_and_the_mode_of_its_file_are_kept(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with replacing(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == (b"new", 0o600)


@pytest.mark.parametrize("name", [".", "absent/table"])
def test_a_path_that_cannot_be_a_file(name, tmp_path):
    with pytest.raises(gf.GamformulaError, match="Cannot write"):
        Table({"n": [1]}).to_latex(tmp_path / name)


def test_frames_about_survival_export_escaped_text():
    data = {"t": [1, 2, 3, 4], "d": 1, "g": ["A&B", "50%"] * 2}
    assert r"A\&B" in gf.survdiff("Surv(t, d) ~ g", data).variance.to_latex()
    assert r"50\%" in gf.survsplit("Surv(t, d) ~ g", data, cut=2).to_latex()


def test_matrices_and_grids_export_escaped_text():
    grid = gf.expand_grid(g=["50%", "A&B"])
    assert r"50\%" in grid.to_latex()
    assert r"gA\&B" in gf.model_matrix("~ g", grid).to_latex()
