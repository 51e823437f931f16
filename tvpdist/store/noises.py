"""A noise as arrays and a small record. As JSON, a large sigma is slow and takes ten times the memory."""

import copy
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from tvpdist.noise import FactorCovariance, Noise
from tvpdist.store.sink import Bundle


def to_arrays(noise: Noise) -> tuple[Bundle, dict[str, Any]]:
    """The record is the noise file without its numbers."""
    sigma, drift = noise._sigma, noise._drift
    bare = copy.copy(noise)
    bare._sigma, bare._drift, bare._scale = np.ones(1), np.ones(1), None
    record = {key: value for key, value in bare._to_json().items() if key not in ("sigma", "drift")}
    arrays = (
        {"loadings": sigma.loadings, "specific": sigma.specific}
        if isinstance(sigma, FactorCovariance)
        else {"sigma": sigma}
    )
    if isinstance(drift, list):
        record["drift_shapes"] = [block.shape for block in drift]
        drift = np.concatenate([block.ravel() for block in drift])
    return arrays | {"drift": drift} | ({} if noise.scale is None else {"scale": noise.scale}), record


def from_arrays(arrays: Bundle, record: Mapping[str, Any]) -> Noise:
    document = dict(record)
    sigma = arrays["sigma"] if "sigma" in arrays else FactorCovariance(arrays["loadings"], arrays["specific"])
    drift: Any = arrays["drift"]
    if shapes := document.pop("drift_shapes", None):
        blocks = np.split(drift, np.cumsum([prod(shape) for shape in shapes])[:-1])
        drift = [block.reshape(shape) for block, shape in zip(blocks, shapes, strict=True)]
    return Noise._from_json(document | {"sigma": sigma, "drift": drift, "scale": arrays.get("scale")})
