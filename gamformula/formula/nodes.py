"""The tree of an expression, and its label as R would write it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from gamformula.lazy import cached_property

CONSTANTS = {"TRUE", "FALSE", "True", "False", "NULL", "None", "NA", "NaN", "Inf"}
CONSTANTS |= {"NA_real_", "NA_integer_", "NA_character_"}

_R_KEYWORDS = {"if", "else", "repeat", "while", "function", "for", "in", "next", "break"}
_NAME_START = re.compile(r"[^\W\d]|\.\D")
_UNSPACED = {"/", "^", ":", "%%", "%/%"}
_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"})


def number_text(value: float, digits: int = 15) -> str:
    """Write a finite number as R does: fixed notation, unless scientific is shorter."""
    mantissa, power = f"{value + 0.0:.{digits - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa
    decimals = len(mantissa.partition(".")[2]) - int(power)
    fixed, scientific = f"{value + 0.0:.{max(decimals, 0)}f}", f"{mantissa}e{power}"
    return fixed if len(fixed) <= len(scientific) else scientific


def quote_name(name: str) -> str:
    """Write a name, in back-quotes if it could not be read without them."""
    is_plain = _NAME_START.match(name) and name.replace(".", "_").isidentifier()
    if is_plain and name not in CONSTANTS and name not in _R_KEYWORDS:
        return name
    return "`" + name.translate(_ESCAPES).replace("`", "\\`") + "`"


def spaced(operator: str) -> str:
    """Write a binary operator with the spaces that R gives it."""
    return operator if operator in _UNSPACED else f" {operator} "


@dataclass(frozen=True)
class Node:
    """An expression."""

    @cached_property
    def label(self) -> str:
        """The expression as R would write it. Parsing the label gives the expression back."""
        return self._write()

    @property
    def children(self) -> tuple["Node", ...]:
        """The expressions directly inside this one."""
        return ()

    @cached_property
    def depth(self) -> int:
        """How deeply the expression nests."""
        return 1 + max((child.depth for child in self.children), default=0)

    def walk(self) -> Iterator["Node"]:
        """Visit this expression and every one inside it, left to right."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += reversed(node.children)

    def names(self) -> tuple[str, ...]:
        """The names of the variables that it reads, in order."""
        return tuple(dict.fromkeys(node.name for node in self.walk() if isinstance(node, Name)))

    def _write(self) -> str:
        raise NotImplementedError


@dataclass(frozen=True)
class Name(Node):
    """A column or a variable."""

    name: str

    def _write(self) -> str:
        return quote_name(self.name)


@dataclass(frozen=True)
class Dot(Node):
    """A bare full stop: the other columns, or in `update` what was there before."""

    def _write(self) -> str:
        return "."


@dataclass(frozen=True)
class Number(Node):
    """A finite number, not below zero."""

    value: float

    def _write(self) -> str:
        text = number_text(self.value)
        return text if float(text) == self.value else repr(self.value)


@dataclass(frozen=True)
class Text(Node):
    """A quoted string."""

    value: str

    def _write(self) -> str:
        return '"' + self.value.translate(_ESCAPES).replace('"', '\\"') + '"'


@dataclass(frozen=True)
class Constant(Node):
    """One of the reserved words in `CONSTANTS`, as it was spelt."""

    word: str

    def _write(self) -> str:
        return self.word


@dataclass(frozen=True)
class Call(Node):
    """A call. `places` says where the keywords stood, if any came before a plain argument."""

    function: str
    args: tuple[Node, ...] = ()
    keywords: tuple[tuple[str, Node], ...] = ()
    places: tuple[int, ...] = ()

    @property
    def arguments(self) -> list[tuple[str | None, Node]]:
        """Every argument in the order written, with its keyword if it has one."""
        found: list[tuple[str | None, Node]] = [(None, node) for node in self.args]
        places = self.places or range(len(found), len(found) + len(self.keywords))
        for place, keyword in zip(places, self.keywords, strict=True):
            found.insert(place, keyword)
        return found

    @property
    def children(self) -> tuple[Node, ...]:
        return tuple(node for _, node in self.arguments)

    def _write(self) -> str:
        written = (
            node.label if key is None else f"{quote_name(key)} = {node.label}"
            for key, node in self.arguments
        )
        return f"{'::'.join(map(quote_name, self.function.split('::')))}({', '.join(written)})"


@dataclass(frozen=True)
class Unary(Node):
    """A sign or a negation."""

    operator: str
    operand: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.operand,)

    def _write(self) -> str:
        return self.operator + self.operand.label


@dataclass(frozen=True)
class Binary(Node):
    """Two expressions joined by an operator, in R's spelling."""

    operator: str
    left: Node
    right: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.left, self.right)

    def _write(self) -> str:
        return self.left.label + spaced(self.operator) + self.right.label


@dataclass(frozen=True)
class Group(Node):
    """An expression in round brackets."""

    inner: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.inner,)

    def _write(self) -> str:
        return f"({self.inner.label})"


@dataclass(frozen=True)
class Bar(Node):
    """A random-effect term, `(effects | groups)`.

    Attributes
    ----------
    effects
        The right-hand side of a formula, for what varies between the groups.
    variables
        The expressions in `effects`.
    groups
        The expressions whose combinations are the groups.
    """

    effects: str
    variables: tuple[Node, ...]
    groups: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.variables + self.groups

    @property
    def grouping(self) -> str:
        """The name of the grouping factor."""
        return ":".join(node.label for node in self.groups)

    def _write(self) -> str:
        return f"({self.effects} | {self.grouping})"


@dataclass(frozen=True)
class Bars(Node):
    """A bracket as it was written, and its terms: `(1 | a/b)` and `(x || g)` each have two."""

    text: str
    terms: tuple[Bar, ...]

    def _write(self) -> str:
        return self.text


@dataclass(frozen=True)
class Vector(Node):
    """A Python list or tuple, which means what `c(...)` means."""

    items: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.items

    def _write(self) -> str:
        return f"[{', '.join(item.label for item in self.items)}]"


@dataclass(frozen=True)
class Index(Node):
    """`target[rows]`, or with `of_columns`, `target[, columns]`."""

    target: Node
    index: Node
    of_columns: bool = False

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.target, self.index)

    def _write(self) -> str:
        return f"{self.target.label}[{', ' if self.of_columns else ''}{self.index.label}]"


@dataclass(frozen=True)
class Member(Node):
    """`owner$name`, also written `owner["name"]`: part of one of the caller's objects."""

    owner: str
    name: str

    def _write(self) -> str:
        return f"{quote_name(self.owner)}${quote_name(self.name)}"
