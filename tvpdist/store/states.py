"""Saved states: one zip file of .npy arrays and a JSON header, each under the zip's CRC-32."""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from tvpdist.errors import StoreError
from tvpdist.locations import Address, locate
from tvpdist.noise import Noise
from tvpdist.panel.layout import Layout
from tvpdist.store.files import FORMAT_VERSION, MANIFEST, as_json, check_version
from tvpdist.store.noises import from_arrays, to_arrays
from tvpdist.store.sink import Bundle
from tvpdist.store.times import time_from_json, time_to_json

_HEADER = "state.json"
_PAGE = 4096  # the header is padded to this, so that the size does not follow the digits of a date


@dataclass(frozen=True)
class SavedState:
    layout: Layout
    time: pd.Index
    noise: Noise
    bundles: list[Bundle]
    extra: dict[str, Any]


def kind_of(path: Address) -> Literal["run", "state"]:
    place = locate(path)
    if place.is_file():
        return "state"
    if (place / MANIFEST).is_file():
        return "run"
    fault = f"is not a tvpdist run: it has no {MANIFEST}" if place.exists() else "does not exist"
    raise StoreError(f"{place} {fault}")


def save_state(
    path: Address,
    layout: Layout,
    time: pd.Index,
    noise: Noise,
    bundles: Sequence[Bundle],
    extra: Mapping[str, Any],
) -> None:
    """Write the file whole or not at all. The noise's scale, which grows with T, is left out."""
    target = locate(path)
    if target.exists() and not target.is_file():
        raise StoreError(f"cannot save a state as {target}, which is a folder; a state is one file")
    noise_arrays, noise_record = to_arrays(noise)
    groups: dict[str, Bundle] = {"noise": {k: v for k, v in noise_arrays.items() if k != "scale"}}
    groups |= {str(number): bundle for number, bundle in enumerate(bundles)}
    header = {
        "format_version": FORMAT_VERSION,
        "layout": layout.to_json(),
        "time": time_to_json(time),
        "noise": noise_record,
        "extra": extra,
        "arrays": {group: list(arrays) for group, arrays in groups.items()},
    }
    text = json.dumps(as_json(header))
    with target.replacing() as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text + " " * (-len(text) % _PAGE))
        for group, arrays in groups.items():
            for name, values in arrays.items():
                with archive.open(f"{group}/{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def load_state(path: Address) -> SavedState:
    source = locate(path)
    try:
        with source.open() as file, zipfile.ZipFile(file) as archive:
            if (member := archive.testzip()) is not None:
                raise ValueError(f"{member} does not match its checksum")
            header = json.loads(archive.read(_HEADER))
            check_version(header["format_version"], source)
            groups = {
                group: {name: _read(archive, f"{group}/{name}.npy") for name in names}
                for group, names in header["arrays"].items()
            }
    except (StoreError, MemoryError):
        raise
    except Exception as error:  # zipfile has a dozen ways to fail on a broken directory
        raise StoreError(f"{source} is not a saved state of tvpdist, or it is damaged: {error}") from error
    noise = from_arrays(groups.pop("noise"), header["noise"])
    layout, time = Layout.from_json(header["layout"]), time_from_json(header["time"])
    return SavedState(layout, time, noise, list(groups.values()), header["extra"])


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)
