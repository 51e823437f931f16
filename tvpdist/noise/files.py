"""Noise files: JSON with the keys `sigma` and `drift`."""

import json
from typing import Any

from tvpdist.errors import InputError, StoreError
from tvpdist.locations import Location

VERSION = 2
_OPTIONAL = (
    "version",
    "scale",
    "scale_times",
    "forgetting",
    "equations",
    "regressors",
    "drift_by_equation",
    "estimation",
    "start",
    "dynamics",
    "pilot",
)


def write(path: Location, document: dict[str, Any]) -> None:
    """One key a line. A failure leaves an earlier file as it was."""
    try:
        lines = [
            f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()
        ]
    except ValueError:
        raise InputError("cannot save a noise that holds NaN or infinity") from None
    try:
        with path.replacing() as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    except StoreError as error:
        raise InputError(str(error).replace("cannot write", "cannot write the noise file", 1)) from None


def read(path: Location) -> Any:
    try:
        return json.loads(path.read())
    except OSError as error:
        raise InputError(f"cannot read the noise file {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"the noise file {path} is not JSON: {error}") from None


def check_keys(document: Any) -> None:
    if not isinstance(document, dict):
        raise InputError(f"expected an object with the keys 'sigma' and 'drift'; got {document!r:.60}")
    version = document.get("version", VERSION)
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"its format is version {version!r}, and this tvpdist reads up to {VERSION}; upgrade tvpdist"
        )
    if "sigma" not in document or "drift" not in document:
        raise InputError(f"expected the keys 'sigma' and 'drift'; got {list(document)!r:.80}")
    # A misspelt "scale" or "equations" would change the results in silence.
    unknown = set(document) - {"sigma", "drift", "comment", *_OPTIONAL}
    if unknown:
        raise InputError(
            f"unknown key {min(unknown)!r}; the optional keys are comment, {', '.join(_OPTIONAL)}"
        )
