"""The container of a saved fit: a zip of one JSON document and some .npy arrays."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gamformula.errors import GamformulaError
from gamformula.files import as_path, replacing
from gamformula.saving.schema import VERSION

FORMAT = "gamformula fit"
DOCUMENT, DIGEST = "fit.json", "sha256.txt"
ARRAY_KINDS = "biufmM"
# We do not compress. A file that another program has compressed may grow this much, and no more.
_MOST_GROWTH, _SMALL = 50, 10_000_000


class Damaged(ValueError):
    """The file's content breaks the format."""


def _array_name(number: int) -> str:
    return f"arrays/{number}.npy"


def write_archive(path: object, content: dict[str, Any], arrays: Sequence[NDArray[Any]]) -> None:
    """Write a file, which takes the place of any earlier one only once it is whole."""
    document = {"format": FORMAT, "version": VERSION, "n_arrays": len(arrays)} | content
    with replacing(path) as file:
        _fill(file, document, arrays)


def _fill(file: Any, document: dict[str, Any], arrays: Sequence[NDArray[Any]]) -> None:
    digest = hashlib.sha256()
    with zipfile.ZipFile(file, "w") as archive:

        def add(name: str, content: bytes) -> None:
            # A bare ZipInfo has no date, so the same fit always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content)
            digest.update(content)

        add(DOCUMENT, json.dumps(document, allow_nan=False).encode())
        for number, array in enumerate(arrays):
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            add(_array_name(number), buffer.getvalue())
        add(DIGEST, digest.hexdigest().encode())


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Turn whatever a bad file provokes into one error that names the file."""
    try:
        yield
    except GamformulaError as error:
        raise GamformulaError(f"Cannot load {path}: {error}") from error.__cause__
    except Exception as error:
        raise GamformulaError(
            f"Cannot load {path}: it is truncated or damaged, or fit.save() did not write it "
            f"({str(error) or type(error).__name__:.150})."
        ) from error


def read_archive(path: object) -> tuple[dict[str, Any], list[NDArray[Any]]]:
    """Read the document and the arrays. Call this within `reading`."""
    source = as_path(path)
    if not source.is_file():
        raise GamformulaError("there is no such file.")
    if not os.access(source, os.R_OK):
        raise GamformulaError("permission to read it is denied.")
    with zipfile.ZipFile(source) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > _SMALL + _MOST_GROWTH * source.stat().st_size:
            raise Damaged(f"it would unpack to {size:,} bytes")
        text = _member(archive, DOCUMENT)
        document, digest = json.loads(text), hashlib.sha256(text)
        _check_version(document)
        arrays = []
        for number in range(document["n_arrays"]):
            digest.update(content := _member(archive, _array_name(number)))
            arrays.append(np.lib.format.read_array(io.BytesIO(content), allow_pickle=False))
            if arrays[-1].dtype.kind not in ARRAY_KINDS:
                raise Damaged(f"array {number} does not hold numbers")
        if _member(archive, DIGEST).strip() != digest.hexdigest().encode():
            raise Damaged("its content has changed since it was saved")
    return document, arrays


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Read no more than the directory declares, whatever the compressed stream holds."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Damaged(f"{name} is compressed by an unknown method")
    with archive.open(member) as file:
        return file.read(member.file_size + 1)


def _check_version(document: Any) -> None:
    version = document["version"]
    if document["format"] != FORMAT or type(version) is not int or version < 1:
        raise Damaged("it does not name the format and a version")
    if version > VERSION:
        raise GamformulaError(
            f"a later version of gamformula saved it, in format version {version}, and this one "
            f"reads up to version {VERSION}. Upgrade gamformula."
        )
