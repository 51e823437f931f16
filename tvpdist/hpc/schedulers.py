"""The four batch schedulers: how each spells things, and the commands that talk to it."""

import getpass
import os
import re
import signal
import subprocess
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from tvpdist.errors import InputError
from tvpdist.hpc.walltime import read_seconds

COMMAND_SECONDS = 120


class SchedulerError(InputError):
    """A command of the batch scheduler is missing, hung, or refused what it was asked."""


@cache
def jobqueue() -> ModuleType:
    """dask_jobqueue, without the handler by which it would turn Ctrl-C into exit code 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError as missing:
        raise InputError(f"batch submission needs {missing.name}: pip install 'tvpdist[hpc]'") from None
    finally:
        signal.signal(signal.SIGINT, handler)
    return dask_jobqueue


@dataclass(frozen=True)
class BatchScheduler:
    """What dask-jobqueue does not know about a scheduler. Directives are given without their prefix."""

    name: str
    job_id_variable: str
    #: Lists a user's unfinished jobs, one a line, the id first.
    list_command: tuple[str, ...]
    #: Holds a job until the job {id} has ended, in whatever way.
    after_directive: str
    output_directives: tuple[str, ...]
    coordinator_directives: tuple[str, ...] = ()
    #: For jobs that the coordinator replaces itself, and the scheduler must not run again.
    once_directives: tuple[str, ...] = ()
    #: dask-jobqueue's word for what a job is charged to.
    account_keyword: str = "account"
    #: Those that end a run. Any other that the coordinator listens for means that its time is nearly up.
    cancelling_signals: tuple[str, ...] = ("SIGTERM", "SIGINT")

    @property
    def job_class(self) -> Any:
        return getattr(getattr(jobqueue(), self.name), f"{self.name.upper()}Job")

    def setting(self, key: str) -> Any:
        """A value from this scheduler's section of dask-jobqueue's configuration, or None."""
        import dask

        jobqueue()
        return dask.config.get(f"jobqueue.{self.name}.{key}", None)

    def changed_settings(self) -> dict[str, Any]:
        """Those of the section, from files or the environment, that are not dask-jobqueue's defaults."""
        import dask

        defaults = self._default_settings()
        section = dask.config.merge(defaults, dask.config.get(f"jobqueue.{self.name}"))
        return {key: value for key, value in section.items() if value != defaults.get(key)}

    def use_settings(self, changed: Mapping[str, Any]) -> None:
        """Configure this process as the one that had these `changed_settings`."""
        import dask

        # Dask's own merge, since a key from the environment has _ for -.
        dask.config.set({f"jobqueue.{self.name}": dask.config.merge(self._default_settings(), changed)})

    def _default_settings(self) -> dict[str, Any]:
        import dask

        jobqueue()
        return dict(dask.config.merge(*dask.config.defaults)["jobqueue"][self.name])

    def submit(self, script: Path) -> str:
        """Queue a script, and return the job's id."""
        command = self.job_class.submit_command
        if self.setting("use-stdin"):
            answer = _run(command, stdin=script.read_text())
        else:
            answer = _run(command, str(script))
        # Sites print notices, with numbers in them, around the line that matters.
        found = re.search(r"^(?:Submitted batch job |Your job |Job <|(?=\d+(?:\.\S+)?$))(\d+)", answer, re.M)
        if found is None:
            raise SchedulerError(f"{command} gave no job id; it said: {answer.strip()}")
        return found[1]

    def unfinished(self) -> set[str]:
        """The ids of this user's jobs that are waiting or running."""
        try:
            listing = self._listing(getpass.getuser())
        except SchedulerError as error:
            if "No unfinished job found" in str(error):  # LSF's way to list nothing
                return set()
            raise
        # A job in SGE's state Eqw stays listed, but will never start.
        return set(re.findall(r"^ *(\d+)\b(?!.* Eqw )", listing, re.M))

    def _listing(self, user: str) -> str:
        return _run(*self.list_command, user)

    def cancel(self, jobs: Collection[str]) -> None:
        if jobs:
            with suppress(SchedulerError):  # some have ended already
                _run(self.job_class.cancel_command, *jobs)

    def requeue(self, job: str) -> bool:
        """Put a running job back in the queue under its own id, where that can be done."""
        return False

    def seconds_left(self, job: str) -> int | None:
        """What remains of a running job's wall time, where the scheduler can be asked."""
        return None

    def exit_code(self, job: str) -> int | None:
        """The scheduler's own record of how a job ended, where it keeps one."""
        return None


class Slurm(BatchScheduler):
    def requeue(self, job: str) -> bool:
        try:
            _run("scontrol", "requeue", job)
        except SchedulerError:
            return False
        return True

    def seconds_left(self, job: str) -> int | None:
        with suppress(InputError):  # no answer, or no limit
            return read_seconds(_run("squeue", "--noheader", "--format=%L", "--jobs", job).strip(), self.name)
        return None

    def exit_code(self, job: str) -> int | None:
        with suppress(SchedulerError):
            record = _run("scontrol", "show", "job", job)
            if found := re.search(r"JobState=(\w+).*?\bExitCode=(\d+):(\d+)", record, re.S):
                code, killed_by = int(found[2]), int(found[3])
                # A job that was cancelled before it started has the code 0.
                return 128 + killed_by if killed_by else code or int(found[1] != "COMPLETED")
        return None


class PBS(BatchScheduler):
    def _listing(self, user: str) -> str:
        """Torque lists completed jobs for minutes, so the states are named. Only PBS Pro knows S and U."""
        try:
            return _run(*self.list_command, user, "-s", "EHQRTWSU")
        except SchedulerError:
            return _run(*self.list_command, user, "-s", "EHQRTW")


SCHEDULERS = {
    scheduler.name: scheduler
    for scheduler in (
        Slurm(
            name="slurm",
            job_id_variable="SLURM_JOB_ID",
            list_command=("squeue", "--all", "--noheader", "--format=%i", "--user"),
            after_directive="--dependency=afterany:{id}",
            output_directives=("--output={path}", "--open-mode=append"),
            coordinator_directives=("--requeue", "--signal=B:USR1@{margin}"),
            once_directives=("--no-requeue",),
        ),
        PBS(
            name="pbs",
            job_id_variable="PBS_JOBID",
            list_command=("qselect", "-u"),
            after_directive="-W depend=afterany:{id}",
            output_directives=("-o {path}", "-j oe"),
            once_directives=("-r n",),
        ),
        BatchScheduler(
            name="sge",
            job_id_variable="JOB_ID",
            list_command=("qstat", "-u"),
            after_directive="-hold_jid {id}",
            output_directives=("-o {path}", "-S /bin/bash"),
            # Without it, qdel kills at once. With it, SIGUSR2 comes first, and SIGUSR1 before a suspension.
            coordinator_directives=("-notify",),
            cancelling_signals=("SIGTERM", "SIGINT", "SIGUSR2"),
            once_directives=("-r n",),
            account_keyword="project",
        ),
        BatchScheduler(
            name="lsf",
            job_id_variable="LSB_JOBID",
            list_command=("bjobs", "-w", "-u"),
            after_directive='-w "ended({id})"',
            output_directives=("-o {path}",),
            once_directives=("-rn",),
            account_keyword="project",
        ),
    )
}


def _run(*command: str, stdin: str = "") -> str:
    # A user's default filters would hide jobs from the listing, and spare them from cancellation.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command,
            input=stdin,
            capture_output=True,
            errors="replace",
            env=environment,
            timeout=COMMAND_SECONDS,
        )
    except FileNotFoundError:
        raise SchedulerError(
            f"{command[0]} was not found on this machine; submit from a login node of the cluster"
        ) from None
    except subprocess.TimeoutExpired:
        raise SchedulerError(f"{command[0]} did not answer in {COMMAND_SECONDS} seconds") from None
    if done.returncode:
        raise SchedulerError(f"{command[0]} failed: {(done.stderr or done.stdout).strip()}")
    return done.stdout
