"""A cluster of separate hosts: network namespaces that these tests make, joined by veth pairs.

    client ── scheduler ══ worker 1, worker 2

The client has no route to the workers, and each of those has a folder of its own at `private`. The
addresses are of the ranges kept for documentation, and exist only inside the namespaces.
"""

import ctypes
import os
import shutil
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import dask.config
import pytest
from distributed import Client

from tests.compare import assert_close, assert_same_results
from tests.parallel.clusters import dask_command, running, stopped_after, until
from tests.simulate import factor_case, random_case
from tvpdist import InputError, StoreError

SCHEDULER, WORKERS, CLIENT = "192.0.2.1", {"one": "192.0.2.11", "two": "192.0.2.12"}, "198.51.100.2"
DENSE = random_case(3, [3, 2, 4, 3], 6, missing=0.1)
IP = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")


def ip(words):
    subprocess.run([IP, *words.split()], check=True, capture_output=True, text=True)


def wire(name, stack):
    for host in ("scheduler", "client", *WORKERS):
        ip(f"netns add {name}-{host}")
        stack.callback(ip, f"netns delete {name}-{host}")
        ip(f"-n {name}-{host} link set lo up")
    hub = f"-n {name}-scheduler"
    ip(f"{hub} link add inner up type bridge")
    ip(f"{hub} address add {SCHEDULER}/24 dev inner")
    for host, address in {**WORKERS, "client": CLIENT}.items():
        ip(f"{hub} link add {host} up type veth peer name eth0 netns {name}-{host}")
        ip(f"-n {name}-{host} address add {address}/24 dev eth0")
        ip(f"-n {name}-{host} link set eth0 up")
        if host in WORKERS:
            ip(f"{hub} link set {host} master inner")
    ip(f"{hub} address add 198.51.100.1/24 dev client")
    ip(f"-n {name}-client route add {SCHEDULER}/32 via 198.51.100.1")
    ip(f"netns exec {name}-client mount -t tmpfs none /mnt")  # gone when that command ends


def connect_from(namespace):
    """A namespace is a thread's, and passes to the threads that it starts, such as the client's own."""
    with open(f"/run/netns/{namespace}") as handle:  # noqa: PTH123
        assert ctypes.CDLL(None).setns(handle.fileno(), 0) == 0
    return Client(f"tcp://{SCHEDULER}:8786", set_as_default=False, timeout=120)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    name, private = f"tvpdist-{uuid.uuid4().hex[:8]}", tmp_path_factory.mktemp("private")
    with ExitStack() as stack:
        if IP is None:
            pytest.skip("network namespaces cannot be made: iproute2 is not installed")
        try:
            wire(name, stack)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made: {error.stderr.strip()}")

        def start(host, *command):
            stack.enter_context(running([IP, "netns", "exec", f"{name}-{host}", *command]))

        start("scheduler", *dask_command("scheduler", "--port=8786", host=SCHEDULER))
        for host, address in WORKERS.items():
            worker = dask_command("worker", f"tcp://{SCHEDULER}:8786", f"--name={host}", host=address)
            start(host, "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', private, *worker)
        with ThreadPoolExecutor(1) as thread:
            client = thread.submit(connect_from, f"{name}-client").result()
        stack.callback(client.close)
        until(lambda: len(client.nthreads()) == 2)
        yield SimpleNamespace(client=client, private=private, name=name)


@contextmanager
def workers_cut_off(network):
    """Each still reaches the scheduler."""
    isolated = f"-n {network.name}-scheduler link set {{}} type bridge_slave isolated {{}}"
    for host in WORKERS:
        ip(isolated.format(host, "on"))
    try:
        yield
    finally:
        for host in WORKERS:
            ip(isolated.format(host, "off"))


def test_a_client_that_reaches_only_the_scheduler_gets_the_right_numbers(network, monkeypatch):
    client, factors = network.client, factor_case([2] * 40, 6, 1)
    # As under Gateway or Kubernetes, the client was made from a cluster.
    monkeypatch.setattr(client, "cluster", SimpleNamespace(scheduler_address=client.scheduler.address))
    smoothed = DENSE.model().smooth(DENSE.noise(), client=client, stripes=2)
    assert_close([smoothed.params, smoothed.bse], DENSE.path("smooth"))
    assert all(client.run(lambda dask_worker: dask_worker.transfer_outgoing_count_total).values())
    assert_same_results(
        factors.model().smooth(factors.noise(), client=client, stripes=4),
        factors.model().smooth(factors.noise()),
    )


def test_a_store_on_the_clients_disk_is_refused(network):
    with pytest.raises(StoreError, match="file system that all the workers share, or in an object store"):
        DENSE.model().filter(DENSE.noise(), client=network.client, store=network.private / "run.zarr")
    assert list(network.private.iterdir()) == []


def test_a_link_that_drops_is_named_and_a_signal_is_heeded(network, tmp_path):
    options = {"client": network.client, "stripes": 2, "store": tmp_path, "checkpoint_every": 1}
    with (
        ExitStack() as cut,
        stopped_after(40, lambda: cut.enter_context(workers_cut_off(network)), "data from another worker"),
    ):
        DENSE.model().filter(DENSE.noise(), **options)
    results = DENSE.model().filter(DENSE.noise(), **options)
    assert_close([results.params, results.bse], DENSE.path("filter"))


def test_workers_that_cannot_reach_each_other_are_refused(network):
    with (
        workers_cut_off(network),
        dask.config.set({"distributed.comm.timeouts.connect": "6s"}),
        pytest.raises(InputError, match="worker '(one|two)' at .* cannot reach worker '(one|two)'"),
    ):
        DENSE.model().filter(DENSE.noise(), client=network.client, stripes=2)
