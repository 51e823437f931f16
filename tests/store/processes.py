"""Running the command line in a process that meets a fault at a chosen change to a file or an object.

The processes are forked from a server that has done the imports, so each starts in milliseconds.
"""

import errno
import multiprocessing
import os
import resource
import signal
import sys
from dataclasses import dataclass
from fnmatch import fnmatch

from click.testing import CliRunner

from tvpdist.cli import main
from tvpdist.locations.connection import ObjectStore

_CHANGES = ("os.rename", "os.link", "os.remove", "os.mkdir", "os.rmdir")
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["pytest", "tests.store.warm"])


@dataclass
class Fault:
    """At change number `count` to a path that matches, send a signal, or find the disk full from then on."""

    signal: int | None
    pattern: str = "*"
    count: int = 1
    seen: int = 0

    def __call__(self, event, arguments):
        if event not in _CHANGES:
            return
        path = os.fspath(arguments[event in ("os.rename", "os.link")])
        self.meet(path, event in ("os.rename", "os.mkdir", "os.link"))

    def install(self):
        sys.addaudithook(self)
        request = ObjectStore.request

        def watched(store, what, *arguments):
            if what.startswith(("write", "delete")):
                self.meet(what, False)
            return request(store, what, *arguments)

        ObjectStore.request = watched

    def meet(self, path, takes_space):
        if "status.json" in path or not fnmatch(path, self.pattern):
            return
        self.seen += 1
        if self.signal is None and self.seen >= self.count and takes_space:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if self.signal is not None and self.seen == self.count:
            os.kill(os.getpid(), self.signal)


def _command(words, fault, largest_file, environment, pipe):
    os.environ.update(environment)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    fault.install()
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    pipe.send((result.output, fault.seen))
    sys.exit(result.exit_code)


class Command:
    def __init__(self, words, fault=None, largest_file=None, environment=()):
        self._pipe, theirs = _context.Pipe(duplex=False)
        fault = fault or Fault(signal.SIGKILL, count=0)
        self.process = _context.Process(
            target=_command, args=(words, fault, largest_file, environment, theirs), daemon=True
        )
        self.process.start()
        theirs.close()
        self.output, self.changes = "", 0

    def wait(self):
        """The exit code. Sets `output`, and `changes`, the number of changes that matched the fault."""
        try:
            assert self._pipe.poll(300), "the command hangs"
            self.output, self.changes = self._pipe.recv()
            self.process.join(60)
        except EOFError:
            self.process.join(60)
        finally:
            self.process.kill()
        return self.process.exitcode


def tvpdist_here(*words):
    """Run a command in this process."""
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
