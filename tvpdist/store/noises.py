"""A noise's document as arrays and a small record. As JSON, a large sigma is slow and ten times the size."""

import copy
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from tvpdist.noise import Noise, noise_of, record_of
from tvpdist.noise.documents import Document, from_document, to_document
from tvpdist.store.sink import Bundle

#: An array is named by the keys that lead to it, joined by dots. These have older names.
_NAMES = {
    "sigma.loadings": "loadings",
    "sigma.specific": "specific",
    "start.mean": "start_mean",
    "start.covariance": "start_covariance",
    "pilot.sigma": "pilot_sigma",
    "pilot.drift": "pilot_drift",
    "pilot.start.mean": "pilot_start_mean",
    "pilot.start.covariance": "pilot_start_covariance",
}
_PATHS = {name: path for path, name in _NAMES.items()}


def to_arrays(noise: Noise) -> tuple[Bundle, Document]:
    """The record is the noise file without its arrays. Blocks of several sizes lie end to end."""
    parts: dict[str, Any] = {}
    record = _without_arrays(to_document(record_of(noise)), "", parts)
    arrays = {}
    for path, part in parts.items():
        name = _NAMES.get(path, path)
        if isinstance(part, list):
            record[f"{name}_shapes"] = [block.shape for block in part]
            part = np.concatenate([block.ravel() for block in part])
        arrays[name] = part
    return arrays, record


def from_arrays(arrays: Bundle, record: Mapping[str, Any]) -> Noise:
    document = copy.deepcopy(dict(record))
    for name, values in arrays.items():
        part: Any = values
        if shapes := document.pop(f"{name}_shapes", None):
            blocks = np.split(values, np.cumsum([prod(shape) for shape in shapes])[:-1])
            part = [block.reshape(shape) for block, shape in zip(blocks, shapes, strict=True)]
        *parents, key = _PATHS.get(name, name).split(".")
        owner = document
        for parent in parents:
            owner = owner.setdefault(parent, {})
        owner[key] = part
    return noise_of(from_document(document))


def _without_arrays(document: Document, prefix: str, taken: dict[str, Any]) -> Document:
    """What is left of a document once its arrays are put into `taken`, under their paths."""
    rest = {}
    for key, value in document.items():
        first = value[0] if isinstance(value, list) and value else value
        if isinstance(first, np.ndarray):
            taken[prefix + key] = value
        elif not isinstance(value, dict):
            rest[key] = value
        elif inner := _without_arrays(value, f"{prefix}{key}.", taken):
            rest[key] = inner
    return rest
