"""Writes a file whole or not at all."""

import os
import uuid
from pathlib import Path

from uqdesign.errors import InputError
from uqdesign.support._checks import instance


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """A failure part-way leaves whatever was at `path` as it was."""
    instance(path, (str, os.PathLike), "path", "the path of a file")
    target = Path(path).expanduser().resolve()
    temporary = target.parent / f".uqdesign-{uuid.uuid4().hex}.tmp"
    try:
        with temporary.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if temporary.exists():
            temporary.unlink()
