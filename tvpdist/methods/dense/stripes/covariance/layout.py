"""How the covariance form is cut into stripes, and which worker has each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from tvpdist.arrays import Floats, Ints
from tvpdist.methods.dense.stripes.chains import Call, submit_chain
from tvpdist.methods.dense.stripes.striping import Striping
from tvpdist.methods.dense.system import Arrangement
from tvpdist.parallel.partition import spans
from tvpdist.parallel.pools import Handle, Pool


class StripeLayout:
    """Stripes of equal height, dealt out to the workers and back again.

    Each worker then has as many rows as any other, for the steps that cost KG², and as much of the
    triangle, for those that cost K²G.
    """

    def __init__(self, pool: Pool, striping: Striping, arrangement: Arrangement) -> None:
        self.pool = pool
        self.striping = striping
        self.offsets = arrangement.offsets
        self.within = arrangement.within
        #: Stripe r has the rows lows[r]:lows[r + 1].
        self.lows = self.offsets[striping.cuts]
        #: Each stripe's equations, and its rows of P.
        self.equations = spans(striping.cuts.tolist())
        self.rows = spans(self.lows.tolist())
        self.count = len(self.rows)
        self.regressors = arrangement.shape[1]

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))

    def seat(self, r: int) -> int:
        """What the pool is told of stripe r. It names the worker, and puts lower stripes first."""
        seats = self.pool.seats()
        turn = r % (2 * seats)  # out and back: 0, 1, ..., 1, 0
        return r * seats + min(turn, 2 * seats - 1 - turn)

    def submit(self, r: int, task: Callable[..., Any], *arguments: Any) -> Handle:
        return self.pool.submit(self.seat(r), task, *arguments)

    def submit_with_factor(self, task: Callable[..., Any], *arguments: Any) -> Handle:
        """On the worker that factorises, ahead of its stripes' tasks."""
        return self.pool.submit(self._factor_seat(), task, *arguments)

    def put_with_factor(self, value: Any) -> Handle:
        return self.pool.put(self._factor_seat(), value)

    def _factor_seat(self) -> int:
        """That of the lowest stripe, whose W all others wait for."""
        return self.seat(self.count - 1) + self.pool.seats()

    def chain(self, r: int, *calls: Call, urgent: bool = True) -> Handle:
        return submit_chain(self.pool, self.seat(r), calls, self.striping.room, urgent)

    def gathered(self, handles: Sequence[Handle], size: int) -> Iterable[Any]:
        """Results of up to `size` bytes each, no more at a time than a task would read."""
        most = max(1, self.striping.room // size)
        for first in range(0, len(handles), most):
            yield from self.pool.gather(handles[first : first + most])

    def offsets_of(self, r: int) -> Ints:
        """Those of stripe r's regressions, from its first row."""
        return self.offsets[self.equations[r].start : self.equations[r].stop + 1] - self.lows[r]

    def size(self, r: int, columns: int) -> int:
        """The bytes of stripe r's rows of a matrix with so many columns."""
        return 8 * columns * int(self.lows[r + 1] - self.lows[r])


def own_blocks(stripe: Floats, offsets: Ints, regressors: int) -> Floats:
    """Each regression's diagonal block, left-aligned. What lies beside a narrow one means nothing."""
    firsts = np.repeat(offsets[:-1], np.diff(offsets))
    columns = np.minimum(firsts[:, None] + np.arange(regressors), stripe.shape[1] - 1)
    return stripe[np.arange(len(stripe))[:, None], columns]
