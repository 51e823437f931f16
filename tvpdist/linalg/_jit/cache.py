"""The cache of compiled kernels on disk.

Numba's own watches only a kernel's file, and keeps an index that two machines can overwrite together. Here
each file is named by all that its code depends on, so any processors and installs may share a folder.
"""

import hashlib
import logging
import multiprocessing
import os
import pickle
import re
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, config
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_FEATURES = vars(config)["CPU_FEATURES"]
_WIDE = "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)
#: Numbers in a vector. Where registers are narrower the compiler uses several, so tests can ask for either.
LANES = {"4": 4, "8": 8}.get(os.environ.get("TVPDIST_SIMD_LANES", ""), 8 if _WIDE else 4)


def cached(dispatcher: Any) -> Any:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:  # neither the install nor the user's cache folder can be written to
        _announce()
    return dispatcher


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _Files(Path(self.cache_path), function)


class _Files:
    """One file for each version of the source, processor and signature of a kernel."""

    def __init__(self, folder: Path, function: Any) -> None:
        self.shared = vars(config)["CACHE_DIR"]
        self.folder, self.module = (
            Path(self.shared, "tvpdist") if self.shared else folder,
            function.__module__,
        )
        self.name = re.sub("[<>]", "", f"{self.module}.{function.__qualname__}")

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return _announce()

    def save(self, key: Any, code: Any) -> None:
        path = self._path(key)
        with suppress(OSError):  # a full disk should not cost the user a result
            self.folder.mkdir(parents=True, exist_ok=True)
            for old in () if self.shared else self.folder.glob(f"{self.name}-*"):
                if _fingerprint(self.module) not in old.name:
                    old.unlink()
            scratch = path.with_suffix(f".{uuid.uuid4().hex}")
            scratch.write_bytes(dumps(code))
            scratch.replace(path)

    def _path(self, key: Any) -> Path:
        """Numba's key holds the signature and the processor's features."""
        build = _digest(repr((key, LANES, numba.__version__, sys.version_info[:2])))
        return self.folder / f"{self.name}-{_fingerprint(self.module)}-{build}.nbc"


@cache
def _fingerprint(module: str) -> str:
    """Of a module's source, and of all that it imports from this package."""
    source = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    imported = re.findall(r"^from (tvpdist\S+) import", source, re.MULTILINE)
    return _digest(source + "".join(map(_fingerprint, imported)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def _announce() -> None:
    if multiprocessing.parent_process() is None:
        logging.getLogger("tvpdist").warning("Compiling numerical kernels; later runs reuse them.")
