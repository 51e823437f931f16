"""The ways in which a call ends without a result, or with a doubt."""

import sys
import traceback
import warnings
from itertools import takewhile


class InputError(ValueError):
    """The data or the settings are wrong, or the job does not fit in the memory allowed."""


class ClusterError(InputError):
    """The cluster is unfit for the job. What a stored run has done so far is kept."""


class StoreError(Exception):
    """A stored run is damaged, busy, or belongs to another job."""


class Stopped(KeyboardInterrupt):
    """A signal stopped the run at a checkpoint; the same call resumes it."""


class DataWarning(UserWarning):
    """The data were read, but something in them suggests that they mean something else."""


def warn(sentence: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep the call is."""
    stack = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    depth = sum(1 for _ in takewhile(lambda module: module.startswith("tvpdist"), stack))
    warnings.warn(sentence, category, stacklevel=depth + 1)
