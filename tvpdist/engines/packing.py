"""A state's rows as a bundle of arrays, in a form that does not depend on how it was partitioned.

A bundle holds `design`, `target`, and as `factor` each row of L from its diagonal to the end of its
block, one after another.
"""

from collections.abc import Sequence

import numpy as np

from tvpdist.arrays import Flags, Ints
from tvpdist.errors import StoreError
from tvpdist.kernels.operations import Evidence
from tvpdist.storage.journal import Bundle, Receipt


def _stored_part(rows: Evidence, diagonal: Ints, ends: Ints) -> Flags:
    columns = np.arange(rows.factor.shape[1])
    return (columns >= diagonal[:, None]) & (columns < ends[:, None])


def pack(rows: Evidence, diagonal: Ints, ends: Ints) -> Bundle:
    """Row j of the factor has its entries in the columns diagonal[j]:ends[j]."""
    factor = rows.factor[_stored_part(rows, diagonal, ends)]
    return {"design": rows.design.copy(), "target": rows.target.copy(), "factor": factor}


def unpack(
    rows: Evidence, low: int, diagonal: Ints, ends: Ints, cuts: Sequence[int], receipts: Sequence[Receipt]
) -> None:
    """Fill the zeroed `rows`, which begin at row `low` of the state, from the bundles that cover them."""
    for top, bottom, receipt in zip(cuts[:-1], cuts[1:], receipts, strict=True):
        first, last = max(top, low), min(bottom, low + len(rows.target))
        if first >= last:
            continue
        bundle, own, theirs = receipt.load(), slice(first - low, last - low), slice(first - top, last - top)
        if bundle["design"].shape != (bottom - top, rows.design.shape[1]):
            raise StoreError("a stored state does not have the shape of this model")
        part = Evidence(*(array[own] for array in rows))
        lengths = ends[own] - diagonal[own]
        # A bundle is entered midway only within one block, where each earlier row is one longer.
        before = first - top
        skipped = before * lengths[0] + before * (before + 1) // 2
        part.design[:], part.target[:] = bundle["design"][theirs], bundle["target"][theirs]
        part.factor[_stored_part(part, diagonal[own], ends[own])] = bundle["factor"][
            skipped : skipped + lengths.sum()
        ]
