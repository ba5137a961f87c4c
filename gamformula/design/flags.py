"""R's `T` and `F`, which are also common names for columns and variables."""

from gamformula.formula.nodes import Call, Constant, Name, Node, Vector

_MEANINGS: dict[Node, Node] = {Name("T"): Constant("TRUE"), Name("F"): Constant("FALSE")}


def as_flags(node: Node) -> Node:
    """Write out `T` and `F`, alone or in a vector, where only truth values can be meant."""
    match node:
        case Call("c", items, ()) | Vector(items):
            return Vector(tuple(map(as_flags, items)))
    return _MEANINGS.get(node, node)
