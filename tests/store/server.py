"""A real S3-compatible server, SeaweedFS, with every port on loopback and its telemetry off."""

import json
import os
import random
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

BUCKET, KEY, SECRET = "tests", "dummy-access-key", "dummy-secret-key"
#: With these and an endpoint, botocore looks for nothing on this machine or beyond it.
ISOLATED = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "no_proxy": "127.0.0.1",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}
_SERVICES = ("master", "volume", "filer", "s3")


def program():
    """Where `weed` is. Skips the test if there is none, unless CI has promised one."""
    found = shutil.which("weed") or shutil.which("weed", path=Path(__file__).parents[2] / ".tools" / "bin")
    if found is None:
        end = pytest.fail if os.environ.get("TVPDIST_REQUIRE_S3") else pytest.skip
        end("SeaweedFS (`weed`) is not installed; `make s3-server` installs it")
    return found


def _free_ports(count):
    """From below the range that the system hands out, so that none is taken while the server is down."""
    ports = []
    for port in random.SystemRandom().sample(range(20000, 32000), 200):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            ports.append(port)
        if len(ports) == count:
            break
    return ports


class SeaweedFS:
    def __init__(self, folder):
        self.folder, self.process = folder, None
        ports = iter(_free_ports(2 * len(_SERVICES)))
        self.ports = {f"{name}.port{kind}": next(ports) for name in _SERVICES for kind in ("", ".grpc")}
        self.endpoint = f"http://127.0.0.1:{self.ports['s3.port']}"
        self.options = {"endpoint_url": self.endpoint, "key": KEY, "secret": SECRET}
        self.environment = ISOLATED | {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ENDPOINT_URL_S3": self.endpoint,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
        }
        user = {"name": "tester", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
        (folder / "s3.json").write_text(json.dumps({"identities": [user | {"actions": ["Admin"]}]}))

    @property
    def files(self):
        """The objects as any other program sees them."""
        import s3fs

        return s3fs.S3FileSystem(**self.options, use_listings_cache=False)

    def start(self):
        settings = self.ports | {
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "s3.ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "dir": self.folder,
            "s3": "true",
            "s3.config": self.folder / "s3.json",
            "s3.port.iceberg": 0,
            "master.volumeSizeLimitMB": 64,
            "master.raftHashicorp": "true",
            "master.electionTimeout": "1s",
            "volume.max": 100,
            "volume.minFreeSpace": "10MiB",
        }
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [program(), "-logdir", self.folder, "server", *(f"-{k}={v}" for k, v in settings.items())],
                cwd=self.folder,
                env=os.environ | {"WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"},  # a second volume takes 15 s
                stdout=log,
                stderr=log,
            )

    def wait(self):
        """Until an object can be written and read."""
        deadline = time.monotonic() + 120
        while True:
            assert self.process.poll() is None and time.monotonic() < deadline, self.log()
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.ports["s3.port"])):
                if not self.files.exists(BUCKET):
                    self.files.mkdir(BUCKET)
                self.files.pipe_file(f"{BUCKET}/ready", b"yes")
                if self.files.cat_file(f"{BUCKET}/ready") == b"yes":
                    return
            time.sleep(0.1)

    def kill(self):
        self.process.kill()
        self.process.wait()
        for port in self.ports.values():
            for leftover in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                leftover.unlink(missing_ok=True)

    def log(self):
        return (self.folder / "log").read_text(errors="replace")[-3000:]
