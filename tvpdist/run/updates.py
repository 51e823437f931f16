"""Adding later data to a stored run."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tvpdist.errors import ClusterError, InputError, StoreError
from tvpdist.locations import Address
from tvpdist.methods.choice import own_checkpoint
from tvpdist.methods.dense.driver import thinned
from tvpdist.methods.newcomers import wider_checkpoint
from tvpdist.methods.protocol import Job, Method, Model
from tvpdist.panel.panel import Panel
from tvpdist.parallel.executor import Resources
from tvpdist.progress import Progress
from tvpdist.run import stored
from tvpdist.run.changes import Change, change_of
from tvpdist.run.finished import from_store
from tvpdist.run.resuming import PastNeeded, Resumed
from tvpdist.run.specification import Specification
from tvpdist.store import resume_checks
from tvpdist.store.checkpoints import last_algorithm
from tvpdist.store.claim import claimed
from tvpdist.store.files import UPDATE, Damaged
from tvpdist.store.generations import begin_update, discard, go_on_from, inheritance, inner_update, publish
from tvpdist.store.run import End, RunFolder
from tvpdist.store.signals import StopRequest, stop_requests
from tvpdist.store.sink import Checkpoint
from tvpdist.store.tiles import difference

#: A filter keeps so many of its earlier ends, to go on from if later periods are restated.
_RESTARTS = 3


def update_run(
    path: Address,
    later: Panel | Callable[[Panel], Panel],
    resources: Resources,
    progress: Progress,
    scale: Any = None,
    checkpoint_every: int | None = None,
    edition: int | None = None,
) -> stored.StoredRun:
    """Add periods to a finished run. A callable `later` makes them from the panel that they follow.

    A caller who opened the run some time ago says which `edition` of its data it had then.
    """
    root = stored.existing(path)
    cut_short = (root / UPDATE).exists()
    with stop_requests() as stop, claimed(root, progress) as run, stored.checked(resources, run, later):
        opened = stored.open_run(root)
        stale = edition not in (None, opened.edition)
        if (cut_short or stale) and _was_appended(run, later):
            discard(run.root / UPDATE)
            return opened
        if stale:
            raise StoreError(f"{root} has changed since these results were loaded; load it again")
        added = later(opened.panel) if callable(later) else later
        for note in added.notes:
            progress.say(note)
        if not len(added):
            return opened
        change = change_of(from_store(opened, resources), added, scale)
        try:
            _build(run, change, opened.job, resources, checkpoint_every, stop, progress)
        except InputError as error:
            if not isinstance(error, ClusterError):
                discard(run.root / UPDATE)
            raise
        publish(run.root)
        return stored.open_run(root)


def _build(
    run: RunFolder,
    change: Change,
    job: Job,
    resources: Resources,
    checkpoint_every: int | None,
    stop: StopRequest,
    progress: Progress,
) -> None:
    """Finish the changed run in the folder for updates."""
    given = change.given
    ends = [end for end in run.ends() if end.periods <= change.unchanged]
    update = inner_update(run.root)
    if update is None or not _resumable(update, change):
        kept = thinned([end.periods for end in ends], _RESTARTS) if job.kind == "filter" else []
        restarts = [end.record for end in ends if end.periods in kept]
        update = begin_update(run, given.panel, change.later, given.prior, restarts)
    if stored.reads_copy(run, change.later, resources):
        given = replace(given, panel=stored.on_copy(update, given.panel))
    end = ends[-1] if ends else None

    def attempt(specification: Specification) -> None:
        model = specification.model_on(resources.executor)
        method, plan = stored.planned(model, job, resources, last_algorithm(run.root))
        # The remark is about the whole sample, which only a smoother goes through again.
        progress.say(str(plan if job.kind == "smooth" else replace(plan, remark="")))
        if not update.has_noise:
            if (checkpoint := _start(run, end, method, model, job, change.unchanged)) is not None:
                go_on_from(update, run, checkpoint, stored.shapes_of(given.panel))
            update.set_noise(given.noise, run.manifest["noise_settings"])
        if isinstance(specification, Resumed):
            specification.close_the_past()
        stored.execute(update, specification, plan, checkpoint_every, stop, progress, inheritance(run))

    if job.kind == "filter" and end is not None and end.tracker is not None:
        with suppress(PastNeeded):
            return attempt(Resumed.of(given, end.periods, end.tracker.load()))
    return attempt(given)


def _start(
    run: RunFolder, end: End | None, method: Method, model: Model, job: Job, unchanged: int
) -> Checkpoint | None:
    """The last state before the change, for all the model's equations; None to begin with the sample."""
    count = len(model.panel.layout.equations)
    last = next(reversed(run.ends()), None)
    if end is not None and end.equations == count and (job.kind == "filter" or end.periods == unchanged):
        return end.checkpoint
    if end is not None and job.kind == "filter":
        return wider_checkpoint(end.checkpoint, end.equations, model, end.periods)
    usable = own_checkpoint(method, last.checkpoint) if last and last.equations == count else None
    reused = method.reusable(model, job, unchanged, usable)
    return None if reused is None else reused.checkpoint


def _resumable(update: RunFolder, change: Change) -> bool:
    """Whether an update that was cut short is the one asked for now."""
    try:
        panel = update.panel(lazy=True)
        alike = len(panel) == len(change.given.panel) and update.manifest["appended"] == len(change.later)
        if not alike or not update.has_noise or difference(panel, change.later, change.unchanged):
            return False
        return not resume_checks.other_part(panel, update.noise(), change.given.noise)
    except Damaged:
        return False


def _was_appended(run: RunFolder, later: Panel | Callable[[Panel], Panel]) -> bool:
    """Whether `later` is what the last update added. Rows without dates can be told in no other way."""
    panel = run.panel(lazy=True)
    earlier = len(panel) - run.manifest.get("appended", 0)
    if not 0 < earlier < len(panel):
        return False
    try:
        added = later(panel.head(earlier)) if callable(later) else later
    except InputError:
        return False
    return len(added) > 0 and difference(panel, added, earlier) is None
