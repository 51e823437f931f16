"""The finished refits of a back-test, so that one which was stopped goes on.

Each file is written whole or not at all, and depends only on the inputs. So the folder needs no lock: two
writers would write the same.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from tvpdist.errors import StoreError
from tvpdist.locations import Location
from tvpdist.locations.disk import PARTIAL
from tvpdist.noise import Noise
from tvpdist.panel.panel import Panel
from tvpdist.panel.timeline import time_text
from tvpdist.store.files import as_json, read_manifest, write_manifest
from tvpdist.store.noises import from_arrays, to_arrays
from tvpdist.store.sink import Bundle

_MANIFEST = "backtest.json"


class BacktestFolder:
    """Takes a folder that is empty, or that holds a back-test of the same `inputs`."""

    def __init__(self, root: Location, inputs: Mapping[str, Any]) -> None:
        self.root = root
        digests = {name: _digest(value) for name, value in inputs.items()}
        if (root / _MANIFEST).is_file():
            stored = read_manifest(root / _MANIFEST)["inputs"]
            if changed := [name for name in digests if stored.get(name) != digests[name]]:
                raise StoreError(
                    f"{root} holds a back-test that differs in its {' and '.join(changed)}; choose another "
                    "store, or delete that one"
                )
        elif root.is_file() or any(not name.endswith(PARTIAL) for name in root.names()):
            raise StoreError(
                f"{root} exists and is not a back-test (it has no {_MANIFEST}); choose another path"
            )
        else:
            root.make_folder()
            write_manifest(root / _MANIFEST, {"kind": "backtest", "inputs": digests})

    def noise(self, origin: int) -> Noise | None:
        """That of the refit at this position, if it has been estimated."""
        arrays = self._read(f"noise-{origin}.npz")
        if arrays is None:
            return None
        record = json.loads(arrays.pop("record").item())
        return from_arrays(arrays, record)

    def finished(self, origin: int) -> tuple[Bundle, Noise] | None:
        forecasts = self._read(f"forecasts-{origin}.npz")
        noise = self.noise(origin)
        return None if forecasts is None or noise is None else (forecasts, noise)

    def save_noise(self, origin: int, noise: Noise) -> None:
        arrays, record = to_arrays(noise)
        self._write(f"noise-{origin}.npz", {**arrays, "record": np.array(json.dumps(as_json(record)))})

    def save_forecasts(self, origin: int, forecasts: Bundle, noise: Noise) -> None:
        self.save_noise(origin, noise)
        self._write(f"forecasts-{origin}.npz", forecasts)

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        content = io.BytesIO()
        np.savez(content, **arrays)
        (self.root / name).write(content.getbuffer())
        self.root.sync()

    def _read(self, name: str) -> dict[str, np.ndarray] | None:
        """None if the file is absent, or fails its checksum: it is then computed again."""
        try:
            with np.load(io.BytesIO((self.root / name).read()), allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    """Bytes that tell this value from any other, and that are the same in every process."""
    if isinstance(value, Panel):
        yield from _pieces([value.layout.to_json(), list(map(time_text, value.time)), value.lags])
        for block in value.blocks():
            yield from _pieces(value.read_raw(*block))
    elif isinstance(value, Noise):
        yield from _pieces(to_arrays(value))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield repr(value.shape).encode()
        yield np.where(np.isnan(value), np.nan, value).astype("<f8").tobytes()
    elif is_dataclass(value):
        yield from _pieces({field.name: getattr(value, field.name) for field in fields(value)})
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple | np.ndarray):
        yield b"["
        for item in value:
            yield from _pieces(item)
        yield b"]"
    else:
        yield f"{value!r},".encode()
