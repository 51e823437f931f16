"""The cache of compiled kernels on disk.

Numba's own watches only a kernel's file, and keeps an index that two machines can overwrite together. Here
each file is named by all that its code depends on, so any processors and installs may share a folder.
"""

import hashlib
import inspect
import logging
import multiprocessing
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, config
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

_FEATURES = vars(config)["CPU_FEATURES"]
_WIDE = "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)
#: Numbers in a vector. Where registers are narrower the compiler uses several, so tests can ask for either.
LANES = {"4": 4, "8": 8}.get(os.environ.get("TVPDIST_SIMD_LANES", ""), 8 if _WIDE else 4)
#: For the symbol of each routine that others link to, what loads or compiles it.
LINKED: dict[str, Callable[[], Any]] = {}
#: Numba's folders beside the source and in the user's cache. Their classes' names differ between releases.
_BESIDE_SOURCE: Any = CompileResultCacheImpl._locator_classes[1]
_USER_WIDE: Any = CompileResultCacheImpl._locator_classes[2]


def cached(dispatcher: Any) -> Any:
    with suppress(RuntimeError):  # the function has no file
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


def is_cached(dispatcher: Any, kinds: tuple[Any, ...]) -> bool:
    store = dispatcher._cache
    if not isinstance(store, _Cache):
        return False
    key = store._index_key(kinds, dispatcher.targetctx.codegen())
    return store._cache_file.found(key) is not None


def cache_folder() -> Path | None:
    """Where the package's kernels are kept, if anywhere can be written to."""
    store = _Cache(cache_folder)
    if isinstance(store._impl.locator, _ReadOnly):
        return None
    folder: Path = store._cache_file.folder
    if vars(config)["CACHE_DIR"]:
        return folder
    return folder.parents[2] if folder.name == "__pycache__" else folder.parent


class _ReadOnly(_BESIDE_SOURCE):
    """Numba gives up on a cache where it can write nowhere, as in an image. Reading is still possible."""

    def ensure_cache_path(self) -> None:
        pass


class _Locators(CompileResultCacheImpl):
    _locator_classes = [*CompileResultCacheImpl._locator_classes, _ReadOnly]


class _Cache(FunctionCache):
    _impl_class = _Locators

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _Files(Path(self.cache_path), function)


class _Files:
    """One file for each version of the source, processor and signature of a kernel."""

    def __init__(self, folder: Path, function: Any) -> None:
        self.shared = vars(config)["CACHE_DIR"]
        self.folder = Path(self.shared, "tvpdist") if self.shared else folder
        self.module = function.__module__
        self.name = re.sub("[<>]", "", f"{self.module}.{function.__qualname__}")
        self._function = function

    def found(self, key: Any) -> Path | None:
        """The file in the cache's folder, or else in one that was filled before it became read-only."""
        path = self.path(key)
        if os.access(path, os.R_OK):
            return path
        for locator in () if self.shared else (_BESIDE_SOURCE, _USER_WIDE):
            folder = locator(self._function, inspect.getfile(self._function)).get_cache_path()
            if os.access(other := Path(folder, path.name), os.R_OK):
                return other
        return None

    def load(self, key: Any) -> Any:
        try:
            stored = (self.found(key) or self.path(key)).read_bytes()
            code = pickle.loads(stored)
        except (OSError, EOFError, pickle.UnpicklingError):
            return _announce()
        for symbol in dict.fromkeys(re.findall(rb"linked:[\w.]+:", stored)):
            LINKED[symbol.decode()]()
        return code

    def save(self, key: Any, code: Any) -> None:
        path = self.path(key)
        with suppress(OSError):  # a full disk should not cost the user a result
            self.folder.mkdir(parents=True, exist_ok=True)
            for old in () if self.shared else self.folder.glob(f"{self.name}-*"):
                if _fingerprint(self.module) not in old.name:
                    old.unlink()
            scratch = path.with_suffix(f".{uuid.uuid4().hex}")
            scratch.write_bytes(dumps(code))
            scratch.replace(path)

    def path(self, key: Any) -> Path:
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
