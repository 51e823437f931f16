"""Memory for the temporaries of a loop over periods."""

import math

import numpy as np

from tvpdist.arrays import Floats


class Buffers:
    """Dask's workers hand freed memory back to the system at once, which makes fresh arrays dear."""

    def __init__(self) -> None:
        self._buffers: dict[str, Floats] = {}

    def take(self, name: str, *shape: int) -> Floats:
        """An array of arbitrary numbers, which is good until the name is next used."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = np.empty(2 * size)
        return self._buffers[name][:size].reshape(shape)
