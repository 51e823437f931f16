"""A noise as arrays and a small record. As JSON, a large sigma is slow and takes ten times the memory."""

import copy
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from tvpdist.noise import FactorCovariance, Noise
from tvpdist.noise.forms import Blocks
from tvpdist.store.sink import Bundle


def to_arrays(noise: Noise) -> tuple[Bundle, dict[str, Any]]:
    """The record is the noise file without its numbers."""
    sigma, bare = noise._sigma, copy.copy(noise)
    bare._sigma, bare._drift, bare._scale, bare._start, bare._pilot = np.ones(1), np.ones(1), None, None, None
    record = {key: value for key, value in bare._to_json().items() if key not in ("sigma", "drift")}
    parts: dict[str, Blocks] = (
        {"loadings": sigma.loadings, "specific": sigma.specific}
        if isinstance(sigma, FactorCovariance)
        else {"sigma": sigma}
    )
    parts |= {"drift": noise._drift} | ({} if noise.scale is None else {"scale": noise.scale})
    if noise._pilot is not None:
        parts |= {"pilot_sigma": np.asarray(noise._pilot.sigma), "pilot_drift": noise._pilot._drift}
    for prefix, owner in (("", noise), ("pilot_", noise._pilot)):
        if owner is not None and owner._start is not None:
            parts |= {
                f"{prefix}start_mean": owner._start.mean,
                f"{prefix}start_covariance": owner._start.covariance,
            }
    arrays = {}
    for name, part in parts.items():
        if isinstance(part, list):
            record[f"{name}_shapes"] = [block.shape for block in part]
            part = np.concatenate([block.ravel() for block in part])
        arrays[name] = part
    return arrays, record


def from_arrays(arrays: Bundle, record: Mapping[str, Any]) -> Noise:
    document, parts = dict(record), dict[str, Any](arrays)
    for name, values in arrays.items():
        if shapes := document.pop(f"{name}_shapes", None):
            blocks = np.split(values, np.cumsum([prod(shape) for shape in shapes])[:-1])
            parts[name] = [block.reshape(shape) for block, shape in zip(blocks, shapes, strict=True)]

    def start(prefix: str) -> dict[str, Any]:
        return {key: parts[f"{prefix}start_{key}"] for key in ("mean", "covariance")}

    if "start_mean" in parts:
        document["start"] = start("")
    if "pilot_sigma" in parts:
        document["pilot"] = {
            "sigma": parts["pilot_sigma"],
            "drift": parts["pilot_drift"],
            "start": start("pilot_"),
        }
    sigma = parts["sigma"] if "sigma" in parts else FactorCovariance(parts["loadings"], parts["specific"])
    return Noise._from_json(document | {"sigma": sigma, "drift": parts["drift"], "scale": parts.get("scale")})
