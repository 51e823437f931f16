"""A state's rows as a bundle of arrays, in a form that does not depend on how it was partitioned.

A bundle holds R as "design", z as "target", and as "factor" each row of L from its diagonal to the end of
its block, one after another.
"""

from collections.abc import Sequence

import numpy as np

from tvpdist.arrays import Flags, Ints
from tvpdist.errors import StoreError
from tvpdist.methods.dense.state import SqrtState
from tvpdist.store.sink import ArrayRef, Bundle

#: The store's names for R, z and L.
STATE_KEYS = ("design", "target", "factor")


def _stored_part(rows: SqrtState, diagonal: Ints, ends: Ints) -> Flags:
    """Which entries of these rows of L a bundle holds."""
    columns = np.arange(rows.L.shape[1])
    return (columns >= diagonal[:, None]) & (columns < ends[:, None])


def pack(rows: SqrtState, diagonal: Ints, ends: Ints) -> Bundle:
    """Row j of L has its entries in the columns diagonal[j]:ends[j]."""
    L = rows.L[_stored_part(rows, diagonal, ends)]
    return dict(zip(STATE_KEYS, (rows.R.copy(), rows.z.copy(), L), strict=True))


def unpack(
    rows: SqrtState, low: int, diagonal: Ints, ends: Ints, cuts: Sequence[int], refs: Sequence[ArrayRef]
) -> None:
    """Fill the zeroed `rows`, which begin at row `low` of the state, from the bundles that cover them."""
    for top, bottom, ref in zip(cuts[:-1], cuts[1:], refs, strict=True):
        first = max(top, low)
        last = min(bottom, low + len(rows.z))
        if first >= last:
            continue
        bundle = ref.load()
        if bundle["design"].shape != (bottom - top, rows.R.shape[1]):
            raise StoreError("a stored state does not have the shape of this model")
        in_rows = slice(first - low, last - low)
        in_bundle = slice(first - top, last - top)
        part = SqrtState(*(array[in_rows] for array in rows))
        part.R[:] = bundle["design"][in_bundle]
        part.z[:] = bundle["target"][in_bundle]

        lengths = ends[in_rows] - diagonal[in_rows]
        # A bundle is entered midway only within one block, where each earlier row is one longer.
        before = first - top
        skipped = before * lengths[0] + before * (before + 1) // 2
        stored = _stored_part(part, diagonal[in_rows], ends[in_rows])
        part.L[stored] = bundle["factor"][skipped : skipped + lengths.sum()]
