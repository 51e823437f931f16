"""The ways in which a call ends without a result."""


class InputError(ValueError):
    """The data or the settings are wrong, or the job does not fit in the memory allowed."""


class ClusterError(InputError):
    """The cluster is unfit for the job. What a stored run has done so far is kept."""


class StoreError(Exception):
    """A stored run is damaged, busy, or belongs to another job."""


class Stopped(KeyboardInterrupt):
    """A signal stopped the run at a checkpoint; the same call resumes it."""
