"""Imports point one way, and private names stay in their own module."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import gamformula

ROOT = Path(gamformula.__file__).parent
LAYERS = """errors files room threads arrays lazy formula smooths design likelihoods solvers
inference reports plots survival fitting tools saving fit across_fits models datasets sklearn public
__init__""".split()  # noqa: SIM905
MODULES = {
    ".".join(("gamformula", *path.relative_to(ROOT).with_suffix("").parts)): path
    for path in ROOT.rglob("*.py")
}
# Other libraries' names that are public in all but spelling.
FOREIGN = {"_getframe", "_meta", "_repr_html_", "_replace", "_asdict"}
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


def test_no_files_import_in_a_circle():
    """Imports inside functions, and those for type checkers alone, count too."""
    graph = {
        module: {own for name in imported(path) for own in (name, name.rpartition(".")[0])}
        & {*MODULES}
        for module, path in MODULES.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in FOREIGN


def foreign_private_names(source):
    """Private names that are imported, or read from another object though not defined here."""
    nodes = list(ast.walk(ast.parse(source)))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    used = set()
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "cls"):
            defined |= {node.attr} if isinstance(node.ctx, ast.Store) else set()
        elif isinstance(node, ast.Attribute):
            used.add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            used |= {arg.value for arg in node.args[1:2] if isinstance(arg, ast.Constant)}
    return {name for name in used - defined if is_private(name)}


def test_no_module_uses_the_private_names_of_another():
    assert foreign_private_names("from a import _b\nx._c, self._d, getattr(x, '_e')") == {
        "_b",
        "_c",
        "_e",
    }
    found = {name: foreign_private_names(path.read_text("utf-8")) for name, path in MODULES.items()}
    assert not {module: names for module, names in found.items() if names}
