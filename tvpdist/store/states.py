"""Saved states: one zip file of .npy arrays and a JSON header, each under the zip's CRC-32."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from tvpdist.errors import StoreError
from tvpdist.noise import Noise
from tvpdist.panel.layout import Layout
from tvpdist.store.files import (
    FORMAT_VERSION,
    MANIFEST,
    PathLike,
    as_json,
    check_version,
    local_path,
    replacing,
    sync_folder,
    writing,
)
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


def kind_of(path: PathLike) -> Literal["run", "state"]:
    place = local_path(path)
    if place.is_file():
        return "state"
    if (place / MANIFEST).exists():
        return "run"
    fault = f"is not a tvpdist run: it has no {MANIFEST}" if place.exists() else "does not exist"
    raise StoreError(f"{path} {fault}")


def save_state(
    path: PathLike,
    layout: Layout,
    time: pd.Index,
    noise: Noise,
    bundles: Sequence[Bundle],
    extra: Mapping[str, Any],
) -> None:
    """Write the file whole or not at all. The noise's scale, which grows with T, is left out."""
    target = local_path(path)
    if target.is_dir():
        raise StoreError(f"cannot save a state as {path}, which is a folder; a state is one file")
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
    with writing(target), replacing(target) as scratch, scratch.open("wb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), text + " " * (-len(text) % _PAGE))
            for group, arrays in groups.items():
                for name, values in arrays.items():
                    with archive.open(f"{group}/{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())
    sync_folder(target.parent)


def load_state(path: PathLike) -> SavedState:
    source = local_path(path)
    try:
        with zipfile.ZipFile(source) as archive:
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
        raise StoreError(f"{path} is not a saved state of tvpdist, or it is damaged: {error}") from error
    noise = from_arrays(groups.pop("noise"), header["noise"])
    layout, time = Layout.from_json(header["layout"]), time_from_json(header["time"])
    return SavedState(layout, time, noise, list(groups.values()), header["extra"])


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)
