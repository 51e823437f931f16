import dask
import pytest

from tvpdist.hpc.schedulers import jobqueue


@pytest.fixture
def configure():
    """Sets dask-jobqueue's configuration for one scheduler, as a user's file would."""
    jobqueue()
    changes = []

    def change(scheduler, **settings):
        changes.append(dask.config.set({f"jobqueue.{scheduler}.{k}": v for k, v in settings.items()}))

    yield change
    for made in reversed(changes):
        made.__exit__(None, None, None)
