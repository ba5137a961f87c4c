"""The caller's variables and functions that a formula uses."""

import copy
import sys
from collections import ChainMap
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from types import ModuleType
from typing import Any

from gamformula.design.frames import is_data
from gamformula.design.functions.table import RESERVED, builtin
from gamformula.design.smooth_options import SMOOTHS
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Call, Member, Name, Node

_ABSENT = object()
_GO_BETWEENS = ("gamformula", "pandas", "functools", "contextlib")


@dataclass(frozen=True, eq=False)
class Environment:
    """The names that a formula may use beside columns and built-in functions.

    Nothing else is in reach, so an empty one runs no code but the package's own.

    Attributes
    ----------
    values
        Variables by name, or by label for `d$x`. Data is held as a copy.
    functions
        The user's functions, by the name under which they are called.
    trusted
        Whether the caller's names were searched. It only shapes the error for an unknown name.
    """

    values: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)
    trusted: bool = False

    def __or__(self, other: "Environment") -> "Environment":
        values, functions = self.values | other.values, self.functions | other.functions
        return Environment(values, functions, self.trusted or other.trusted)


@lru_cache(maxsize=512)
def _needs(nodes: tuple[Node, ...]) -> tuple[tuple[str, ...], tuple[Member, ...], tuple[str, ...]]:
    """The variables, members and functions that the expressions name."""
    every = [inner for node in nodes for inner in node.walk()]
    names = {node.name: None for node in every if isinstance(node, Name)}
    members = {node: None for node in every if isinstance(node, Member)}
    calls = {node.function for node in every if isinstance(node, Call)} - {*RESERVED, *SMOOTHS}
    return tuple(names), tuple(members), tuple(calls)


def _callers_scope() -> tuple[Mapping[str, Any], dict[str, Any]]:
    """The names in sight of the first frame outside the package, and its globals."""
    frame = sys._getframe()
    while frame.f_back and (
        str(frame.f_globals.get("__name__")).partition(".")[0] in _GO_BETWEENS
        and frame.f_code.co_name != "<module>"
    ):
        frame = frame.f_back
    scopes = [frame.f_locals]
    # Before Python 3.12 a comprehension has a frame of its own.
    while frame.f_back and frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>"):
        frame = frame.f_back
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals), frame.f_globals


def _part(owner: Any, name: str) -> Any:
    if owner is _ABSENT:
        return _ABSENT
    # Mappings, and the frames of polars and pandas, hold their parts by key.
    if isinstance(owner, Mapping) or hasattr(owner, "get_column_index") or hasattr(owner, "iloc"):
        return owner[name] if name in owner else getattr(owner, name, _ABSENT)
    return getattr(owner, name, _ABSENT)


def _find(name: str, scope: Mapping[str, Any]) -> Any:
    """Look a name up whole, or else as a path of attributes such as `np.clip`."""
    if name in scope:
        return scope[name]
    first, *parts = name.split(".")
    return reduce(_part, parts, scope.get(first, _ABSENT))


def capture(
    nodes: Iterable[Node],
    columns: Container[Any],
    env: "Mapping[str, Any] | Environment | None" = None,
    trusted: bool = True,
) -> Environment:
    """Keep the names that `nodes` use, from `env` or else from the caller's scope.

    A built-in function gives way to one in `env`, or to one that the caller's own module defines,
    but not to one that it merely imports, such as `math.log`.
    """
    if not isinstance(env, Mapping | Environment | None):
        raise GamformulaError(f"env must be a dict of names, not a {type(env).__name__}.")
    if not isinstance(trusted, bool):
        raise GamformulaError(f"trusted must be True or False, not {trusted!r:.60}.")
    if not trusted:
        return Environment()
    if isinstance(env, Environment):
        return env
    variables, members, calls = _needs(tuple(nodes))
    names = [name for name in variables if name not in columns]
    if not (names or members or calls):
        return Environment(trusted=True)
    scope, module = _callers_scope() if env is None else (env, None)

    found = {name: _find(name, scope) for name in names}
    for member in members:
        found[member.label] = _part(_find(member.owner, scope), member.name)
    values = {
        name: copy.deepcopy(value) if is_data(value) else value
        for name, value in found.items()
        if value is not _ABSENT and not isinstance(value, ModuleType)
    }
    functions = {}
    for name in calls:
        function = _find(name, scope)
        if not callable(function):
            continue
        is_own = module is None or getattr(function, "__globals__", None) is module
        is_ours = str(getattr(function, "__module__", "")).startswith("gamformula.")
        if builtin(name) is None or (is_own and not is_ours and "." not in name):
            functions[name] = function
    return Environment(values, functions, trusted=True)
