"""Every example of the manual and of the README runs, and prints what the page says it prints."""

import doctest
import importlib.util
import re
import sys
import types
import warnings
from pathlib import Path

import pytest

import gamformula as gf

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\s*^```text\n(?P<output>.*?)^```$)?", re.M | re.S
)
# The signs that an example needs an optional package.
OPTIONAL = {
    "matplotlib": r"matplotlib|\.plot\(",
    "dask": r"\bdask\b",
    "sklearn": r"\bsklearn\b",
    "joblib": r"\bn_jobs=",
    "polars": r"\bpolars\b",
    "pyarrow": r"\bpyarrow\b",
}


def read(page):
    return page.read_text(encoding="utf-8")


def skip_without_packages(code):
    for package, sign in OPTIONAL.items():
        if re.search(sign, code) and importlib.util.find_spec(package) is None:
            pytest.skip(f"the rest of this page needs {package}")


def matches(shown, printed):
    """Compare as doctest does: `...` stands for any text, and spacing is free."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown, printed, flags)


@pytest.fixture
def run_page(tmp_path, monkeypatch, capsys):
    """Run a page's examples in one module, in an empty folder, and return its names."""
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)  # dataclasses look their module up

    def run(page):
        text = read(page)
        assert len(EXAMPLE.findall(text)) == text.count("```python"), "an example is indented"
        for example in EXAMPLE.finditer(text):
            code = example["code"]
            skip_without_packages(code)
            line = text.count("\n", 0, example.start("code"))
            compiled = compile("\n" * line + code, str(page), "exec")
            capsys.readouterr()
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
                if "# warns" in code:
                    with pytest.warns(gf.GamformulaWarning):
                        exec(compiled, vars(module))
                else:
                    exec(compiled, vars(module))
            printed = capsys.readouterr().out
            if example["output"] is not None:
                assert matches(example["output"], printed), f"line {line} prints:\n{printed}"
        return vars(module)

    return run


@pytest.mark.parametrize(
    "page",
    [README, *(page for page in MANUAL if "```python" in read(page))],
    ids=lambda page: page.name,
)
def test_examples_run_and_print_what_is_shown(page, run_page):
    run_page(page)


def test_the_readme_shows_an_example_with_its_output():
    assert any(example["output"] for example in EXAMPLE.finditer(read(README)))


def test_a_wrong_output_is_noticed(run_page, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n", encoding="utf-8")
    with pytest.raises(AssertionError, match="line 1 prints"):
        run_page(page)


def test_every_translation_from_r_runs(run_page):
    page = ROOT / "docs" / "from-r.md"
    cells = re.findall(r"^\| `.*` \| (`.*`) \|$", read(page), re.M)
    assert len(cells) == read(page).count("\n| `")
    names = run_page(page)
    calls = [call.replace("\\|", "|") for cell in cells for call in re.findall(r"`(.*?)`", cell)]
    for call in sorted(calls, key=lambda call: ".plot(" in call):
        skip_without_packages(call)
        eval(compile(call, call, "eval"), names)


def test_every_page_is_in_the_navigation_and_the_index():
    pages = {page.name for page in MANUAL}
    assert set(re.findall(r"[\w-]+\.md", read(ROOT / "mkdocs.yml"))) == pages
    linked = set(re.findall(r"\(([\w-]+\.md)\)", read(ROOT / "docs" / "index.md")))
    assert linked == pages - {"index.md"}


def test_the_api_page_covers_every_public_name():
    listed = re.findall(r"^::: gamformula\.(\w+)", read(ROOT / "docs" / "api.md"), re.M)
    assert set(gf.__all__) <= set(listed)
