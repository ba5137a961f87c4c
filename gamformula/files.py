"""Writing a file so that a failure leaves the earlier one whole."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gamformula.errors import GamformulaError


def as_path(path: object) -> Path:
    """Read the name of a file, with `~` for the home folder."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise GamformulaError(f"path must be the name of a file, not {path!r:.60}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


@contextmanager
def replacing(path: object) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only if the block ends without an error."""
    target = as_path(path)
    try:
        # A pipe or a device has no content to lose, and must not be replaced by a file.
        is_special = target.exists() and not target.is_file()
        with open(target, "wb") if is_special else _draft(Path(os.path.realpath(target))) as file:
            yield file
    except OSError as error:
        raise GamformulaError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def _draft(target: Path) -> Iterator[BinaryIO]:
    """Write beside the target and then rename, which is atomic within a folder."""
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
