"""Jobs whose results and checkpoints go to a run in Zarr: starting, resuming and opening one."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tvpdist.errors import StoreError, warn
from tvpdist.estimation.settings import choices_for, recorded
from tvpdist.locations import Address, Location, ObjectLocation, locate
from tvpdist.memory import require
from tvpdist.methods.choice import choose
from tvpdist.methods.protocol import Job, Method, Model, Plan
from tvpdist.noise import FactorCovariance, Noise, Prior
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.run.specification import Specification, model_for
from tvpdist.store import resume_checks
from tvpdist.store.bundles import StoredBundle
from tvpdist.store.checkpoints import Inheritance, StoredSink, last_algorithm
from tvpdist.store.claim import claimed, require_room
from tvpdist.store.estimates import StoredEstimates
from tvpdist.store.files import Damaged, as_json
from tvpdist.store.generations import current
from tvpdist.store.masking import masked
from tvpdist.store.paths import DIMENSIONS, chunk_sides
from tvpdist.store.run import SMALL, RunFolder, are_small
from tvpdist.store.signals import StopRequest, stop_requests
from tvpdist.store.sink import Bundle, Checkpoint, InMemoryRef, path_shapes
from tvpdist.store.states import kind_of
from tvpdist.store.token import shared_token

_DEFAULT_ESTIMATION = {"sigma": "auto", "drift": "diagonal", "constant": (), "factors": None}


@dataclass(frozen=True)
class StoredRun:
    path: Location
    panel: Panel
    noise: Noise
    prior: Prior | None
    job: Job
    #: NumPy arrays if the run is small, and otherwise Zarr arrays that check each chunk as it is read.
    paths: Mapping[str, Any]
    notes: Mapping[str, Any]
    checkpoint: Checkpoint | None
    #: The arrays of what follows the errors' covariance, after the last period, if the store keeps them.
    tracker: Bundle | None
    #: Changes with the data.
    edition: int


def open_run(path: Address) -> StoredRun:
    root = existing(path)
    run = _finished(current(root))
    folders = {name: folder for name, folder in run.results().items() if name in DIMENSIONS}
    paths: dict[str, Any] = {name: folder.open() for name, folder in folders.items()}
    if are_small(folders.values(), paths.values()):
        paths = {name: np.asarray(array[...]) for name, array in paths.items()}
    notes = run.manifest["result"]["notes"]
    job = Job.from_json(run.manifest["job"])
    end = next(reversed(run.ends()), None)  # the present one
    checkpoint = None if end is None else _with_small_state_read(end.checkpoint)
    tracker = None if end is None or end.tracker is None else end.tracker.load()
    return StoredRun(
        root, run.panel(), run.noise(), run.prior(), job, paths, notes, checkpoint, tracker, run.edition
    )


def run_stored(
    path: Address,
    panel: Panel,
    prior: Prior | None,
    noise: Noise | Callable[..., Noise],
    job: Job,
    resources: Resources,
    checkpoint_every: int | None,
    progress: Progress,
    noise_settings: Mapping[str, Any] | None = None,
) -> StoredRun:
    """Do the job, or what is left of it. A callable `noise` is given the panel if the run has none yet."""
    root = locate(path)
    with stop_requests() as stop, claimed(root, progress) as run, checked(resources, run, panel):
        given = noise if isinstance(noise, Noise) else None
        known = known_noise(run, panel, prior, given, job, noise_settings)
        as_begun = _earlier_defaults(run, noise_settings)
        noise_settings = {**(noise_settings or {}), **as_begun}
        settings = None if given else _estimation(noise_settings)
        if run.finished and _sound(run):
            progress.say(f"{root} is finished already")
            return open_run(root)
        if reads_copy(run, panel, resources):
            _start(run, panel, prior, job, progress)
            panel = on_copy(run, panel)
        inputs = Specification(panel, known or _stand_in(panel, noise_settings, resources), prior)
        plan = planned(inputs.model_on(resources.executor), job, resources, last_algorithm(root))[1]
        progress.say(str(plan))
        if not run.started:
            require_room(root, plan.disk)
        _start(run, panel, prior, job, progress)
        if known is None and callable(noise):
            expected = str(plan)
            known = noise(panel, kept=StoredEstimates(run, settings, as_begun))
            run.set_noise(known, settings)
            inputs = replace(inputs, noise=known)
            plan = planned(inputs.model_on(resources.executor), job, resources)[1]
            if str(plan) != expected:
                progress.say(str(plan).replace("Plan", "Plan for the estimated noise", 1))
        elif known is not None and not run.has_noise:
            run.set_noise(known, None)
        execute(run, inputs, plan, checkpoint_every, stop, progress)
        return open_run(root)


def known_noise(
    run: RunFolder,
    panel: Panel,
    prior: Prior | None,
    given: Noise | None,
    job: Job,
    settings: Mapping[str, Any] | None,
) -> Noise | None:
    """The noise to use, unless it has yet to be estimated. Refuses a run that began with other inputs."""
    if not run.started:
        return given
    begun = Job.from_json(run.manifest["job"])  # an earlier format lacks some keys
    resume_checks.require_same_job(run, panel, prior, begun.to_json(), job.to_json())
    if not run.has_noise:
        return given
    stored = run.noise()
    if given is None:
        settings = {**(settings or {}), **_earlier_defaults(run, settings)}
        resume_checks.require_same_estimation(run, _estimation(settings))
    else:
        resume_checks.require_same_noise(run, panel, stored, given)
    return stored


def plan_for(
    panel: Panel,
    prior: Prior | None,
    noise: Noise | None,
    job: Job,
    resources: Resources,
    settings: Mapping[str, Any] | None = None,
) -> Plan:
    """Noise that has yet to be estimated is stood in for by noise of the same structure."""
    noise = _stand_in(panel, settings, resources) if noise is None else noise
    return planned(model_for(panel, noise, prior, resources.executor), job, resources)[1]


def planned(model: Model, job: Job, resources: Resources, begun: str | None = None) -> tuple[Method, Plan]:
    """As `choose`, with the disk that the data and the results take."""
    method, plan = choose(model, job, resources, begun)
    panel = model.panel
    # x, params and perhaps bse; y and the three paths by equation; the likelihood.
    columns = (3 if job.se else 2) * int(panel.layout.offsets[-1]) + 4 * len(panel.layout.equations) + 1
    return method, replace(plan, disk=plan.disk + 8 * len(panel) * columns)


def _stand_in(panel: Panel, settings: Mapping[str, Any] | None, resources: Resources) -> Noise:
    settings = _estimation(settings)
    count = len(panel.layout.equations)
    choices = choices_for(panel, settings)
    kind = choices.sigma
    forgetting = choices.forgetting
    noise_with = partial(Noise, drift=1.0 if forgetting is None else 0.0, forgetting=forgetting)
    if kind == "factor":
        factors = settings["factors"] if isinstance(settings["factors"], int) else 3
        return noise_with(FactorCovariance(np.ones((count, min(max(factors, 1), count))), np.ones(count)))
    if kind == "diagonal":
        return noise_with(np.ones(count))
    what = f"estimating a full sigma for {count:,} equations"
    require(4 * 8 * count**2, resources.memory, what, "let sigma be 'factor' or 'diagonal'")
    return noise_with(np.eye(count) + 1.0)


@contextmanager
def checked(resources: Resources, run: RunFolder, data: object) -> Iterator[None]:
    """Have any workers show that they see this store, and the data if these are a panel already."""
    executor = resources.executor
    panel = data if isinstance(data, Panel) and not reads_copy(run, data, resources) else None
    with (
        shared_token(run.root) if executor.remote else nullcontext() as token,
        executor.checked(panel, token),
    ):
        yield


def reads_copy(run: RunFolder, panel: Panel, resources: Resources) -> bool:
    """Workers that share only an object store may not see lazy data where they are, but do see the run."""
    return panel.lazy and resources.executor.remote and isinstance(run.root, ObjectLocation)


def on_copy(run: RunFolder, panel: Panel) -> Panel:
    return replace(panel, source=run.panel(lazy=True).source)


def _start(run: RunFolder, panel: Panel, prior: Prior | None, job: Job, progress: Progress) -> None:
    if not run.started:
        progress.stage("Copying the data", 0)
        run.start(panel, prior, job=job.to_json(), corrected_bayes=True)


def execute(
    run: RunFolder,
    given: Specification,
    plan: Plan,
    checkpoint_every: int | None,
    stop: StopRequest,
    progress: Progress,
    inheritance: Inheritance | None = None,
) -> None:
    panel = given.panel
    by_rows = run.manifest["job"]["kind"] != "smooth"
    chunks = chunk_sides(len(panel), panel.layout.offsets, plan.chunks, plan.band, by_rows)
    growing = not run.finished
    sink = StoredSink(
        run.root, shapes_of(panel), chunks, checkpoint_every, stop, progress, growing, inheritance
    )
    run.reopen()
    stop.patient = True
    notes = plan.run(masked(sink, panel), progress)
    run.finish(sink, panel, notes, None if given.tracker is None else given.tracker.arrays())


def shapes_of(panel: Panel) -> dict[str, tuple[int, ...]]:
    return path_shapes(len(panel), len(panel.layout.equations), int(panel.layout.offsets[-1]))


def _sound(run: RunFolder) -> bool:
    try:
        run.verify_results()
    except Damaged as error:
        warn(f"{error}; computing what it held again")
        return False
    return True


def _with_small_state_read(checkpoint: Checkpoint) -> Checkpoint:
    final = checkpoint.bundles.get("final", ())
    if not final or sum(ref.size() for ref in final if isinstance(ref, StoredBundle)) > SMALL:
        return checkpoint
    return replace(
        checkpoint, bundles={**checkpoint.bundles, "final": [InMemoryRef(ref.load()) for ref in final]}
    )


def existing(path: Address) -> Location:
    root = locate(path)
    if kind_of(root) != "run":
        raise StoreError(f"{root} is a file, not the folder of a stored run")
    return root


def _finished(run: RunFolder) -> RunFolder:
    if not run.finished:
        raise StoreError(
            f"the run in {run.root} is not finished; `tvpdist show` tells how far it has come, "
            "and the call or command that began it resumes it"
        )
    return run


def _earlier_defaults(run: RunFolder, settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """A run that was begun before "bayes" shared parts and weighed outliers goes on without, unless told."""
    if not run.started or run.manifest.get("corrected_bayes"):
        return {}
    return {name: False for name in ("shared", "outliers") if (settings or {}).get(name) is None}


def _estimation(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    settings = dict(settings or {})
    if (constraints := settings.pop("constraints", None)) is not None:
        settings["constraints"] = constraints.checksum()
    return as_json(_DEFAULT_ESTIMATION | recorded(settings))
