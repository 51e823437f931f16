"""What a coordinator's job script runs: python -m tvpdist.hpc REQUEST SECONDS_USED fit ..."""

import logging
import sys

from tvpdist.hpc.coordinator import coordinate
from tvpdist.hpc.request import Request

if __name__ == "__main__":
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log = logging.getLogger("tvpdist.hpc")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    request, seconds_used, *fit = sys.argv[1:]
    sys.exit(coordinate(Request.from_json(request), fit, float(seconds_used)))
