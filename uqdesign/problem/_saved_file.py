"""The file of a saved solution: versioned JSON with a checksum (docs/saving.md)."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from uqdesign._version import __version__
from uqdesign.errors import InputError
from uqdesign.problem._record import LATER_FIELDS, PLANS
from uqdesign.support import instance, write_atomically

FORMAT = "uqdesign solution"
VERSION = 3


def write_file(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    # The lowest version that holds it, so that an older release opens all that it can.
    version = 2 if any(name in content["optimum"] for name in LATER_FIELDS) else 1
    if any(kind.key in content["optimum"] for kind in PLANS):
        version = 3
    envelope = {"format": FORMAT, "version": version, "written_by": f"uqdesign {__version__}"}
    envelope |= {"sha256": _checksum(content), "solution": content}
    write_atomically(path, json.dumps(envelope, allow_nan=False) + "\n")


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    instance(path, (str, os.PathLike), "path", "the path of a saved solution")
    try:
        envelope = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not a saved solution ({error}).") from error
    if not isinstance(envelope, dict) or envelope.get("format") != FORMAT:
        raise InputError(f"{path} is not a solution saved by uqdesign.")
    version = envelope.get("version")
    content = envelope.get("solution")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer uqdesign than this one, which "
            f"reads up to version {VERSION}. Upgrade uqdesign to open it."
        )
    if (
        version not in range(1, VERSION + 1)
        or not isinstance(content, dict)
        or envelope.get("sha256") != _checksum(content)
    ):
        raise InputError(f"{path} is damaged: it has been changed since it was saved.")
    return content


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
