"""The settings that a caller gives to a job, and their checks."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from tvpdist.errors import InputError
from tvpdist.locations import Location, StorageOptions, locate
from tvpdist.memory import parse_size
from tvpdist.parallel.executor import Executor, Resources
from tvpdist.progress import Progress

if TYPE_CHECKING:
    from distributed import Client


class ResourceOptions(TypedDict, total=False):
    """Where a job runs and what it may use."""

    client: "Client | None"
    stripes: int | None
    memory: str | int | None
    progress: bool | None


class RunOptions(ResourceOptions, total=False):
    """Those, and where the results go."""

    store: str | os.PathLike[str] | None
    storage_options: StorageOptions
    checkpoint_every: int | None
    arithmetic: str


@dataclass(frozen=True)
class Settings:
    """Checked options."""

    resources: Resources
    progress: Progress
    store: Location | None = None
    checkpoint_every: int | None = None
    #: None leaves it as the job has it.
    arithmetic: str | None = None


def settings(
    options: ResourceOptions, known: type = RunOptions, earlier: Resources | None = None
) -> Settings:
    """Check `options`. Resources that they leave out are those of an `earlier` job, if there was one."""
    given: dict[str, Any] = dict(options)
    if unknown := given.keys() - known.__annotations__.keys():
        raise TypeError(
            f"unknown option {min(unknown)!r}; the options are {', '.join(known.__annotations__)}"
        )
    if earlier is not None:
        given = {"stripes": earlier.stripes, "memory": earlier.memory} | given
    stripes = given.get("stripes")
    every = given.get("checkpoint_every")
    store = given.get("store")
    show = given.get("progress")
    if every is not None and store is None:
        raise InputError("checkpoint_every needs store=, the folder in which checkpoints are kept")
    if given.get("storage_options") and store is None:
        raise InputError(
            "storage_options here needs store=; those of the data go to the call that reads them"
        )
    if earlier is not None and "client" not in given:
        executor = earlier.executor.usable()
    else:
        executor = executor_for(given.get("client"))
    resources = Resources(
        executor=executor,
        stripes=None if stripes is None else count("stripes", stripes),
        memory=parse_size(given.get("memory")),
    )
    return Settings(
        resources,
        Progress(None if show is None else flag("progress", show)),
        None if store is None else locate(store, given.get("storage_options")),
        None if every is None else count("checkpoint_every", every),
        choice("arithmetic", given["arithmetic"], ("auto", "orthogonal")) if "arithmetic" in given else None,
    )


def executor_for(client: Any) -> Executor:
    if client is None:
        return Executor()
    from distributed import Client

    from tvpdist.parallel.dask.executor import DaskExecutor

    if not isinstance(client, Client):
        raise InputError(
            f"client must be a distributed.Client, got {type(client).__name__}; "
            "pass Client(cluster) or Client(address)"
        )
    if client.status != "running":
        raise InputError(f"the client is {client.status}; pass one that is connected")
    return DaskExecutor(client)


def is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def count(name: str, value: Any, least: int = 1) -> int:
    if not is_whole(value) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, got {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_) and not (is_whole(value) and value in (0, 1)):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def error_allowed(tolerance: Any) -> float:
    if not isinstance(tolerance, Real) or isinstance(tolerance, bool) or not 0 <= float(tolerance) < 1:
        raise InputError(
            f"tolerance is an error in standard errors, and must be at least 0 and below 1, got {tolerance!r}"
        )
    return float(tolerance)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number, 0 or more, or a NumPy Generator, got {seed!r}"
        ) from None


def critical_value(alpha: Any) -> float:
    """The number of standard errors on each side of a 1 - alpha interval."""
    from scipy.special import ndtri

    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie between 0 and 1 (0.05 gives a 95% interval), got {alpha!r}")
    return float(-ndtri(float(alpha) / 2))
