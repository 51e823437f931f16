"""Noise files: a noise's document as JSON."""

import json

import numpy as np

from tvpdist.errors import InputError, StoreError
from tvpdist.locations import Location
from tvpdist.noise.documents import from_document, to_document
from tvpdist.noise.record import NoiseRecord


def write(path: Location, record: NoiseRecord) -> None:
    """One key a line. A failure leaves an earlier file as it was."""
    document = to_document(record)
    if "scale_times" in document:
        # JSON has no NaN, which a scale may hold at dates that no model uses.
        scale = document["scale"]
        document["scale"] = np.where(np.isnan(scale), None, scale)  # type: ignore[call-overload]
    try:
        lines = [
            f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=lambda part: part.tolist())}"
            for key, value in document.items()
        ]
    except ValueError:
        raise InputError("cannot save a noise that holds NaN or infinity") from None
    try:
        with path.replacing() as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    except StoreError as error:
        raise InputError(str(error).replace("cannot write", "cannot write the noise file", 1)) from None


def read(path: Location) -> NoiseRecord:
    try:
        document = json.loads(path.read())
    except OSError as error:
        raise InputError(f"cannot read the noise file {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"the noise file {path} is not JSON: {error}") from None
    try:
        return from_document(document)
    except InputError as error:
        raise InputError(f"noise file {path}: {error}") from None
