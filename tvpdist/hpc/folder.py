"""The files that the jobs of one submission share: scripts, worker logs, notes and TLS keys."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

#: job: the coordinator's current id. helpers: its worker and clean-up jobs. exit: its last exit code.
#: handover: the worker jobs that it left to its successor, until that is ready for them.
#: idle: its starts in a row that were spent waiting for workers. slow: the queue has been long.
Note = Literal["job", "helpers", "handover", "requeues", "idle", "slow", "exit"]


@dataclass(frozen=True)
class JobFolder:
    path: Path
    keys: Path

    @property
    def certificate(self) -> Path:
        return self.keys / "certificate.pem"

    @property
    def private_key(self) -> Path:
        return self.keys / "key.pem"

    @property
    def scheduler_file(self) -> Path:
        """Kept with the keys, so that it goes when they do and no later start finds it."""
        return self.keys / "scheduler.json"

    @property
    def address_file(self) -> Path:
        """The scheduler's address alone, for shell scripts."""
        return self.keys / "address"

    @property
    def messages(self) -> Path:
        """What the batch scheduler itself has to say about the worker and clean-up jobs."""
        return self.path / "scheduler-messages.log"

    def worker_log(self, job: str) -> Path:
        return self.path / f"worker-{job}.log"

    def create(self) -> None:
        # Whoever could write here could change the scripts that run under the user's name.
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)

    def save_script(self, role: str, text: str) -> Path:
        script = self.path / f"{role}.sh"
        script.write_text(text)
        script.chmod(0o700)
        return script

    def write(self, note: Note, value: object) -> None:
        draft = self.path / f".{note}.{os.getpid()}"
        draft.write_text(f"{value}\n")
        draft.replace(self.path / note)

    def read(self, note: Note) -> str:
        """A note's text; empty if there is none."""
        try:
            return (self.path / note).read_text().strip()
        except FileNotFoundError:
            return ""

    def erase(self, note: Note) -> None:
        (self.path / note).unlink(missing_ok=True)

    def make_keys(self) -> None:
        """A new self-signed certificate, which is also the only authority that the cluster trusts."""
        from distributed.security import Security

        made = Security.temporary()
        self.keys.mkdir(mode=0o700, parents=True)
        for file, text in ((self.certificate, made.tls_ca_file), (self.private_key, made.tls_client_key)):
            file.touch(mode=0o600, exist_ok=False)
            file.write_text(text)

    def remove_keys(self) -> None:
        shutil.rmtree(self.keys, ignore_errors=True)


def last_lines(log: Path, count: int, start: int = 0) -> str:
    """The end of a log, indented, leaving out what stands before byte `start`."""
    try:
        with log.open("rb") as file:
            file.seek(max(start, log.stat().st_size - 16384))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        lines = []
    return "\n".join(f"    {line}" for line in lines[-count:] or ["(nothing)"])
