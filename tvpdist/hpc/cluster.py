"""The Dask scheduler of a batch run. It speaks only TLS, to holders of the run's key."""

import logging
import socket
from typing import TYPE_CHECKING

from tvpdist.errors import InputError
from tvpdist.hpc.folder import JobFolder
from tvpdist.hpc.request import Request

if TYPE_CHECKING:
    from distributed import SpecCluster


def tls_settings(folder: JobFolder) -> dict[str, str]:
    """Dask's configuration for the run's key, as environment variables. They override a user's files."""
    prefix = "DASK_DISTRIBUTED__COMM__"
    return {
        f"{prefix}REQUIRE_ENCRYPTION": "True",
        f"{prefix}TLS__CA_FILE": str(folder.certificate),
        f"{prefix}TLS__CLIENT__CERT": str(folder.certificate),
        f"{prefix}TLS__CLIENT__KEY": str(folder.private_key),
    }


def start_scheduler(request: Request) -> "SpecCluster":
    """A cluster without workers, whose address is in the folder's scheduler file."""
    from distributed import Scheduler, Security, SpecCluster
    from distributed.utils import clean_dashboard_address

    logging.getLogger("distributed").setLevel(logging.WARNING)
    folder = request.folder
    certificate, key = str(folder.certificate), str(folder.private_key)
    security = Security(
        require_encryption=True,
        tls_ca_file=certificate,
        tls_scheduler_cert=certificate,
        tls_scheduler_key=key,
        tls_client_cert=certificate,
        tls_client_key=key,
    )
    options = dict(request.batch.setting("scheduler-options") or {})
    if "host" not in options and "interface" not in options:
        # One address, where Dask by itself would listen on all.
        options |= {"interface": request.interface} if request.interface else {"host": socket.gethostname()}
    dashboard_port = clean_dashboard_address(options.get("dashboard_address") or 0)[0]["port"]
    options = {"port": 0, "dashboard": True} | options
    options |= {
        "protocol": "tls",
        "security": security,
        "dashboard_address": f"127.0.0.1:{dashboard_port}",
        "scheduler_file": str(folder.scheduler_file),
    }
    try:
        return SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except RuntimeError as error:
        while isinstance(error.__cause__, RuntimeError):
            error = error.__cause__
        raise InputError(
            f"the Dask scheduler could not start on {socket.gethostname()}: {error.__cause__ or error}"
        ) from None


def worker_names(cluster: "SpecCluster") -> list[str]:
    return [str(worker["name"]) for worker in list(cluster.scheduler_info["workers"].values())]
