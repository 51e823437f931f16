import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Most tests are small enough to be interpreted, which would leave the compiled code untested.
os.environ.setdefault("TVPDIST_COMPILE", "always")
# Dask's sampling of its own threads would take a third of the CPU time of the tests that have workers.
os.environ.setdefault("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")
os.environ.setdefault("DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED", "False")
os.environ.setdefault("DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL", "500ms")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data that may not be shipped with the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        unavailable = pytest.fail if os.environ.get("TVPDIST_REQUIRE_DATA") == "1" else pytest.skip
        unavailable("the real data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def client():
    """Two one-thread worker processes on loopback, for tests that leave them as they found them."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
