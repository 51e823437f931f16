"""How a command ends: with a plain message and an exit code."""

import io
import logging
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from tvpdist.errors import InputError, Stopped, StoreError
from tvpdist.progress import logger
from tvpdist.store.signals import stop_requests

DONE = 0
FAILED = 1
REFUSED = 2
STOPPED = 75


def guarded(action: Callable[[], int | None]) -> int:
    try:
        with _plain_messages(), stop_requests():
            return action() or DONE
    except Stopped as stop:
        message = str(stop)
        return _end(message[:1].upper() + message[1:], STOPPED)
    except (InputError, StoreError) as error:
        return _end(f"Error: {error}", REFUSED)
    except MemoryError:
        return _end("Error: out of memory; set --memory to what is free, or use more workers", REFUSED)
    except Exception as error:
        if not _raised_by_dask(error):
            raise
        return _end(f"Error: the cluster failed: {error}\nThe same command resumes the run.", FAILED)


def _raised_by_dask(error: Exception) -> bool:
    """A lost scheduler shows as a plain OSError or RuntimeError, so the place that raised it counts too."""
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    modules = (type(error).__module__, frame.f_globals.get("__name__", ""))
    return any(module.startswith("distributed.") for module in modules)


def _end(message: str, code: int) -> int:
    click.echo(message, err=True)
    return code


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Log lines and warnings go to stderr, without the file and the line that they come from."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)
