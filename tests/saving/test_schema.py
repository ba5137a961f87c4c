"""The stored format changes only on purpose."""

from dataclasses import fields
from pathlib import Path

import pytest

import gamformula as gf
from gamformula.fitting.model import KINDS
from gamformula.saving import schema

SNAPSHOT = Path(__file__).with_name(f"schema-{schema.VERSION}.txt")
RECORDS = {"call": schema.CALL, "estimates": schema.ESTIMATES, **schema.RECORDS}
# What a file holds under keys of its own, or not at all.
ELSEWHERE = {
    "call": {"environment", "keywords"},
    "estimates": {"call", "figures", "resampled", "unseen", "original"},
}


def described():
    """The format, as lines of text."""
    assert gf.Fit  # This loads every model.
    lines = [f"figures: {' '.join(figure.name for figure in schema.FIGURES)}"]
    for name, kind in sorted(KINDS.items()):
        if kind.__module__.startswith("gamformula"):
            options, figures = [f.name for f in fields(kind)], [f.name for f in kind.figures]
            lines.append(" ".join([f"kind {name}:", *options, "|", *figures]))
    return lines + [" ".join([f"{name}:", *record.attributes]) for name, record in RECORDS.items()]


def test_the_schema_is_that_of_the_snapshot():
    """A line may be added, or gain a name. Any other change needs a new format version."""
    assert described() == SNAPSHOT.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_stores_every_field_of_its_class(name):
    record = RECORDS[name]
    attributes = {field.name for field in fields(record.kind)}
    assert set(record.attributes.values()) == attributes - ELSEWHERE.get(name, set())
