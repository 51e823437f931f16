"""What a submission asks for: the command line's options, completed from dask-jobqueue's configuration."""

import json
import os
import re
import secrets
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvpdist.errors import InputError
from tvpdist.hpc.folder import JobFolder
from tvpdist.hpc.schedulers import SCHEDULERS, BatchScheduler
from tvpdist.hpc.walltime import parse_walltime
from tvpdist.memory import parse_size, worker_share

DEFAULT_MEMORY = "4GB"
#: For each worker process of a job. Python, its libraries and the nanny take most of this.
LEAST_MEMORY = 500_000_000
#: The part of a job's memory that is left to the nanny, or to the Dask scheduler.
SUPERVISION_MEMORY = 100_000_000
#: The keys of a request's JSON. Queued jobs hold them, so none may be renamed.
_KEYS = (
    *("scheduler", "workers", "processes", "cores", "memory", "walltime", "max_requeues", "queue", "account"),
    *("interface", "setup", "directives", "python", "directory", "log", "files", "keys", "settings"),
)


@dataclass(frozen=True)
class Request:
    """Travels as JSON inside the job script. Cores, memory (bytes) and wall time (seconds) are per job."""

    scheduler: str
    workers: int
    processes: int
    cores: int
    memory: int
    walltime: int
    max_requeues: int
    queue: str | None
    account: str | None
    interface: str | None
    setup: list[str]
    directives: list[str]
    python: str
    directory: str
    log: str
    files: str
    keys: str
    #: dask-jobqueue's settings on the login node, less its defaults. Later jobs have another environment.
    settings: dict[str, Any] | None = None

    @property
    def batch(self) -> BatchScheduler:
        return SCHEDULERS[self.scheduler]

    @property
    def folder(self) -> JobFolder:
        return JobFolder(Path(self.files), Path(self.keys))

    @property
    def process_memory(self) -> int:
        return (self.memory - SUPERVISION_MEMORY) // self.processes

    @property
    def fit_memory(self) -> int:
        """What a plan may use in each process."""
        return worker_share(self.process_memory)

    def to_json(self) -> str:
        return json.dumps({key: getattr(self, key) for key in _KEYS}, indent=2, default=str)

    @classmethod
    def from_json(cls, text: str) -> "Request":
        return cls(**json.loads(text))


def make_request(
    scheduler: str,
    store: Path,
    *,
    workers: int,
    max_requeues: int,
    cores: int | None = None,
    memory: str | None = None,
    walltime: str | None = None,
    queue: str | None = None,
    account: str | None = None,
    interface: str | None = None,
    setup: Sequence[str] = (),
    directives: Sequence[str] = (),
) -> Request:
    """An option overrides the configuration; set-up lines and directives follow the configured ones."""
    batch = SCHEDULERS[scheduler]
    setting = batch.setting
    cores, processes = int(cores or setting("cores") or 1), int(setting("processes") or 1)
    if processes > cores:
        raise InputError(
            f"jobqueue.{scheduler}.processes is {processes}, but a job has {cores} cores; raise --cores"
        )
    directives = [*(setting("job-extra-directives") or setting("job-extra") or ()), *directives]
    for directive in directives:
        if not directive.startswith("-") or not directive.isprintable():
            raise InputError(
                f"a directive is one line that starts with '-', as in '--qos=long': {directive!r}"
            )

    store = Path(os.path.abspath(store))  # noqa: PTH100 (links stay: nodes may mount their targets elsewhere)
    name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    files = (_configured_path(setting("log-directory")) or Path(f"{store}.jobs")) / name
    shared = _configured_path(setting("shared-temp-directory"))
    keys = shared / f"tvpdist-keys-{name}" if shared else files / "keys"
    if "\n" in str(keys):  # Dask would take such a path for the key itself
        keys = Path.home() / f".tvpdist-keys-{name}"
    return Request(
        scheduler=scheduler,
        workers=workers,
        processes=processes,
        cores=cores,
        memory=_job_memory(memory or setting("memory") or DEFAULT_MEMORY, processes),
        walltime=parse_walltime(str(walltime or setting("walltime") or "30m"), scheduler),
        max_requeues=max_requeues,
        queue=_word("queue", queue or setting("queue")),
        account=_word("account", account or setting(batch.account_keyword)),
        interface=_word("interface", interface or setting("interface")),
        setup=[*(setting("job-script-prologue") or setting("env-extra") or ()), *setup],
        directives=directives,
        python=setting("python") or sys.executable,
        directory=str(Path.cwd()),
        log=f"{store}.log",
        files=str(files),
        keys=str(keys),
        settings=batch.changed_settings(),
    )


def _configured_path(text: str | None) -> Path | None:
    return Path(os.path.expandvars(text)).expanduser().absolute() if text else None


def _word(what: str, value: object) -> str | None:
    """A name that can stand in any scheduler's directive as it is."""
    if value is None:
        return None
    if not re.fullmatch(r"\w[\w.,:@/+-]*", str(value)):
        raise InputError(f"the {what} {value!r} may hold only letters, digits and _ . , : @ / + -")
    return str(value)


def _job_memory(size: str | int, processes: int) -> int:
    memory = parse_size(size) or 0
    if memory < processes * LEAST_MEMORY:
        raise InputError(f"{size} of memory is too little for a job: each worker process needs 500MB")
    return memory
