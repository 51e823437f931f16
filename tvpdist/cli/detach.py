"""Preloaded by local workers: Ctrl-C goes to a whole process group, and they must outlast it.

They write the checkpoint at which the run stops. Dask ends them when their parent ends.
"""

import os
import sys


def dask_setup(worker: object) -> None:
    if sys.platform != "win32":
        os.setpgid(0, 0)
