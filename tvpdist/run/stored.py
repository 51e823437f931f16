"""Jobs whose results and checkpoints go to a run in Zarr: starting, resuming, opening and extending one."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tvpdist.errors import ClusterError, InputError, StoreError
from tvpdist.estimation.settings import choices_for, recorded
from tvpdist.locations import Address, Location, ObjectLocation, locate
from tvpdist.memory import require
from tvpdist.methods.choice import choose
from tvpdist.methods.protocol import Job, Plan
from tvpdist.noise import FactorCovariance, Noise, Prior, extended
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.run.specification import model_for
from tvpdist.store import resume_checks
from tvpdist.store.checkpoints import StoredSink, last_algorithm, refs
from tvpdist.store.claim import claimed, require_room
from tvpdist.store.estimates import StoredEstimates
from tvpdist.store.files import UPDATE, Damaged, as_json
from tvpdist.store.generations import begin_update, current, discard, inner_update, publish
from tvpdist.store.paths import DIMENSIONS, chunk_sides
from tvpdist.store.run import SMALL, RunFolder
from tvpdist.store.signals import StopRequest, stop_requests
from tvpdist.store.sink import ArrayRef, Checkpoint, InMemoryRef, path_shapes
from tvpdist.store.states import kind_of
from tvpdist.store.tiles import difference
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


def open_run(path: Address) -> StoredRun:
    root = _existing(path)
    run = _finished(current(root))
    folders = {name: folder for name, folder in run.results().items() if name in DIMENSIONS}
    small = sum(folder.size() for folder in folders.values()) <= SMALL
    paths: dict[str, Any] = {name: folder.open() for name, folder in folders.items()}
    if small and paths["params"].nbytes <= SMALL:
        paths = {name: np.asarray(array[...]) for name, array in paths.items()}
    notes, job = run.manifest["result"]["notes"], Job.from_json(run.manifest["job"])
    return StoredRun(root, run.panel(), run.noise(), run.prior(), job, paths, notes, _last_checkpoint(run))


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
    with stop_requests() as stop, claimed(root, progress) as run, _checked(resources, run, panel):
        given = noise if isinstance(noise, Noise) else None
        known = known_noise(run, panel, prior, given, job, noise_settings)
        as_begun = _earlier_defaults(run, noise_settings)
        noise_settings = {**(noise_settings or {}), **as_begun}
        settings = None if given else _estimation(noise_settings)
        if run.finished and _sound(run):
            progress.say(f"{root} is finished already")
            return open_run(root)
        if _reads_copy(run, panel, resources):
            _start(run, panel, prior, job, progress)
            panel = _on_copy(run, panel)
        plan = plan_for(panel, prior, known, job, resources, noise_settings, last_algorithm(root))
        progress.say(str(plan))
        if not run.started:
            require_room(root, plan.disk)
        _start(run, panel, prior, job, progress)
        if known is None and callable(noise):
            known, expected = noise(panel, kept=StoredEstimates(run, settings, as_begun)), str(plan)
            run.set_noise(known, settings)
            plan = plan_for(panel, prior, known, job, resources)
            if str(plan) != expected:
                progress.say(str(plan).replace("Plan", "Plan for the estimated noise", 1))
        elif known is not None and not run.has_noise:
            run.set_noise(known, None)
        _execute(run, panel, plan, checkpoint_every, stop, progress)
        return open_run(root)


def extend_run(
    path: Address,
    later: Panel | Callable[[Panel], Panel],
    resources: Resources,
    progress: Progress,
    scale: Any = None,
    checkpoint_every: int | None = None,
    periods: int | None = None,
) -> StoredRun:
    """Add periods to a finished run. A callable `later` makes them from the panel that they follow.

    A caller who opened the run some time ago says how many `periods` it had then.
    """
    root = _existing(path)
    cut_short = (root / UPDATE).exists()
    with stop_requests() as stop, claimed(root, progress) as run, _checked(resources, run, later):
        _finished(run)
        if cut_short and _was_appended(run, later):
            discard(run.root / UPDATE)
            return open_run(root)
        panel = run.panel()
        if periods not in (None, len(panel)):
            raise StoreError(
                f"{root} has changed: it has {len(panel):,} periods, and these results {periods:,}; "
                "load it again"
            )
        added = later(panel) if callable(later) else later
        if not len(added):
            return open_run(root)
        whole, noise = panel.extended(added), extended(run.noise(), scale, len(added), panel.layout)
        job, begun = Job.from_json(run.manifest["job"]), last_algorithm(root)
        plan = (
            None
            if _reads_copy(run, added, resources)
            else plan_for(whole, run.prior(), noise, job, resources, begun=begun)
        )
        try:
            update = inner_update(run.root)
            if update is None or not _resumable(update, len(panel), added, noise):
                update = begin_update(run, whole, added)
                update.set_noise(noise, run.manifest["noise_settings"])
            plan = plan or plan_for(_on_copy(update, whole), run.prior(), noise, job, resources, begun=begun)
            # The remark is about the whole sample, which only a smoother goes through again.
            progress.say(str(plan if job.kind == "smooth" else replace(plan, remark="")))
            _execute(update, whole, plan, checkpoint_every, stop, progress)
        except InputError as error:
            if not isinstance(error, ClusterError):
                discard(run.root / UPDATE)
            raise
        publish(run.root)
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
    begun: str | None = None,
) -> Plan:
    """Noise that has yet to be estimated is stood in for by noise of the same structure."""
    noise = _stand_in(panel, _estimation(settings), resources) if noise is None else noise
    _, plan = choose(model_for(panel, noise, prior, resources.executor), job, resources, begun)
    columns = (2 + job.se) * int(panel.layout.offsets[-1]) + 4 * len(panel.layout.equations) + 1
    return replace(plan, disk=plan.disk + 8 * len(panel) * columns)


def _stand_in(panel: Panel, settings: Mapping[str, Any], resources: Resources) -> Noise:
    count = len(panel.layout.equations)
    choices = choices_for(panel, settings)
    kind, forgetting = choices.sigma, choices.forgetting
    noise_with = partial(Noise, drift=float(forgetting is None), forgetting=forgetting)
    if kind == "factor":
        factors = settings["factors"] if isinstance(settings["factors"], int) else 3
        return noise_with(FactorCovariance(np.ones((count, min(max(factors, 1), count))), np.ones(count)))
    if kind == "diagonal":
        return noise_with(np.ones(count))
    what = f"estimating a full sigma for {count:,} equations"
    require(4 * 8 * count**2, resources.memory, what, "let sigma be 'factor' or 'diagonal'")
    return noise_with(np.eye(count) + 1.0)


@contextmanager
def _checked(resources: Resources, run: RunFolder, data: object) -> Iterator[None]:
    """Have any workers show that they see this store, and the data if these are a panel already."""
    executor = resources.executor
    panel = data if isinstance(data, Panel) and not _reads_copy(run, data, resources) else None
    with (
        shared_token(run.root) if executor.remote else nullcontext() as token,
        executor.checked(panel, token),
    ):
        yield


def _reads_copy(run: RunFolder, panel: Panel, resources: Resources) -> bool:
    """Workers that share only an object store may not see lazy data where they are, but do see the run."""
    return panel.lazy and resources.executor.remote and isinstance(run.root, ObjectLocation)


def _on_copy(run: RunFolder, panel: Panel) -> Panel:
    return replace(panel, source=run.panel(lazy=True).source)


def _start(run: RunFolder, panel: Panel, prior: Prior | None, job: Job, progress: Progress) -> None:
    if not run.started:
        progress.stage("Copying the data", 0)
        run.start(panel, prior, job=job.to_json(), corrected_bayes=True)


def _execute(
    run: RunFolder,
    panel: Panel,
    plan: Plan,
    checkpoint_every: int | None,
    stop: StopRequest,
    progress: Progress,
) -> None:
    offsets = panel.layout.offsets
    shapes = path_shapes(len(panel), len(offsets) - 1, int(offsets[-1]))
    chunks = chunk_sides(len(panel), offsets, plan.chunks, plan.band)
    sink = StoredSink(run.root, shapes, chunks, checkpoint_every, stop, progress, not run.finished)
    run.reopen()
    stop.patient = True
    notes = plan.run(sink, progress)
    run.finish(sink, panel, notes)


def _sound(run: RunFolder) -> bool:
    try:
        run.verify_results()
    except Damaged as error:
        warnings.warn(f"{error}; computing what it held again", stacklevel=2)
        return False
    return True


def _resumable(update: RunFolder, earlier: int, added: Panel, noise: Noise) -> bool:
    """Whether an update that was cut short is the one asked for now."""
    try:
        panel = update.panel(lazy=True)
        if len(panel) != earlier + len(added) or not update.has_noise or difference(panel, added, earlier):
            return False
        return not resume_checks.other_part(panel, update.noise(), noise)
    except Damaged:
        return False


def _was_appended(run: RunFolder, later: Panel | Callable[[Panel], Panel]) -> bool:
    """Whether `later` is what the last update added."""
    if "appended" not in run.manifest:
        return False
    panel = run.panel(lazy=True)
    earlier = len(panel) - run.manifest["appended"]
    try:
        added = later(replace(panel, time=panel.time[:earlier])) if callable(later) else later
    except InputError:
        return False
    return len(added) > 0 and difference(panel, added, earlier) is None


def _last_checkpoint(run: RunFolder) -> Checkpoint | None:
    last = run.manifest["result"]["checkpoint"]
    if last is None:
        return None
    stored = refs(run.root, last, run.elsewhere)
    bundles: dict[str, list[ArrayRef]] = {name: list(kept) for name, kept in stored.items()}
    if "final" in stored and sum(ref.size() for ref in stored["final"]) <= SMALL:
        bundles["final"] = [InMemoryRef(ref.load()) for ref in stored["final"]]
    return Checkpoint(last["position"], bundles)


def _existing(path: Address) -> Location:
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
    return as_json(_DEFAULT_ESTIMATION | recorded(settings or {}))
