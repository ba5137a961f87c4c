"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import gamformula

ROOT = Path(gamformula.__file__).parent
LAYERS = [
    *(
        "errors",
        "arrays",
        "lazy",
        "formula",
        "smooths",
        "design",
        "likelihoods",
        "solvers",
        "inference",
    ),
    *(
        "reports",
        "plots",
        "survival",
        "tools",
        "models",
        "datasets",
        "sklearn",
        "public",
        "__init__",
    ),
]
# What each folder must know nothing of, beyond the folders after it.
UNKNOWN = {
    "formula": {"pandas"},
    "smooths": {"pandas", "gamformula.formula"},
    "likelihoods": {"pandas", "gamformula.formula"},
    "solvers": {"pandas", "gamformula.formula"},
    "reports": {"gamformula.solvers", "gamformula.inference", "gamformula.likelihoods"},
    "plots": {"gamformula.solvers", "gamformula.inference", "gamformula.likelihoods"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    later = {f"gamformula.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    barred = tuple(f"{name}." for name in later | UNKNOWN.get(layer, set()))
    paths = [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]
    assert paths
    assert not [(p.name, n) for p in paths for n in imported(p) if f"{n}.".startswith(barred)]


def test_every_module_is_in_a_layer():
    found = {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")}
    assert found - {"_data"} == set(LAYERS)
