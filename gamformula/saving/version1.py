"""The upgrade of a document from format version 1 to version 2."""

import re
from typing import Any

from gamformula.errors import warn

# Version 1 kept the estimates and the figures together, most with a leading underscore.
_ESTIMATES = {"recipe", "conventions", "labels", "params", "aliased", "diverging", "curves"}
_ESTIMATES |= {"converged", "history", "eta_range", "steps"}
_FIGURES = {"layouts": "term_layouts", "in_memory": "has_concordance"}
_KINDS = {"hazard": "hare", "adaptive glm": "glm", "adaptive coxph": "coxph"}
_KINDS["adaptive clogit"] = "clogit"
# It named a layout of tables, where version 2 says what a likelihood can do.
_LAYOUTS = {
    "squares": {"least_squares": True, "models_mean": True},
    "deviance": {"models_mean": True},
    "partial": {"partial": True},
    "ordinal": {"weights_count_subjects": True},
    "likelihood": {},
}


def _notes(texts: list[str]) -> list[dict[str, str]]:
    return [{"$": "note", "code": "saved", "text": text} for text in texts]


def _records(content: Any) -> Any:
    """Upgrade the records whose fields changed, at any depth."""
    if isinstance(content, list):
        return [_records(item) for item in content]
    if not isinstance(content, dict):
        return content
    content = {key: _records(part) for key, part in content.items()}
    if content.get("$") in ("formula", "search"):
        content["notes"] = _notes(content["notes"])
    elif content.get("$") == "conventions":
        content |= _LAYOUTS[content.pop("layout")]
    return content


def _summed_clusters(robust: dict[str, Any] | None) -> list[str]:
    """Version 1 read "~ a + b" as a sum. Keep that reading, which the stored errors have."""
    given = robust and robust["cluster"]
    if not (robust and isinstance(given, str) and re.fullmatch(r"\s*~[^()]*\+[^()]*", given)):
        return []
    robust["cluster"] = f"I({given.strip()[1:]})"
    text = (
        f'The robust errors cluster on the sum in "{given}", and may be too small. To cluster in '
        "each way, call robust() again."
    )
    warn(text)
    return [text]


def upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """Give the same fit as version 2 writes it."""
    new: dict[str, Any] = _records(document)
    results = {name.removeprefix("_"): value for name, value in new.pop("kept").items()}
    search = new["options"].pop("search", None)
    new["kind"] = _KINDS.get(new["kind"], new["kind"])
    new["call"] = {"formula": new.pop("formula"), "robust": new.pop("robust"), "search": search}
    new["estimates"] = {name: results.pop(name) for name in _ESTIMATES}
    new["estimates"]["notes"] = _notes(
        [*new.pop("notes"), *_summed_clusters(new["call"]["robust"])]
    )
    new["figures"] = {_FIGURES.get(name, name): value for name, value in results.items()}
    return new
