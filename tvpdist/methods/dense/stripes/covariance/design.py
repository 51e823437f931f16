"""Products with a period's design Z, whose row i is nonzero only in the columns of regression i."""

from typing import NamedTuple

from tvpdist.arrays import Floats, Ints
from tvpdist.linalg._jit.compiled import MATRIX, indices, matrix, routine, vector
from tvpdist.linalg.blas import add_scaled, clear, row

_LINE = 8  # numbers in a line of the cache


class Design(NamedTuple):
    """Some consecutive rows of Z. Row i is values[offsets[i]:offsets[i + 1]]."""

    offsets: Ints
    values: Floats

    def rows(self, first: int, last: int | None = None) -> "Design":
        offsets = self.offsets[first:] if last is None else self.offsets[first : last + 1]
        return Design(offsets - offsets[0], self.values[offsets[0] : offsets[-1]])


@routine(indices, vector, matrix, MATRIX)
def design_times(offsets: Ints, values: Floats, a: Floats, product: Floats) -> None:
    """product = Z a"""
    for i in range(len(product)):
        total = row(product, i, 0, a.shape[1])
        clear(total)
        for j in range(offsets[i], offsets[i + 1]):
            add_scaled(total, values[j], row(a, j, 0, a.shape[1]))


@routine(indices, vector, matrix, MATRIX)
def design_times_transposed(offsets: Ints, values: Floats, a: Floats, product: Floats) -> None:
    """product = Z aᵀ, a few rows of `a` at a time so that whole lines of the product are written."""
    for top in range(0, len(a), _LINE):
        for i in range(len(product)):
            low = offsets[i]
            high = offsets[i + 1]
            weights = values[low:high]
            for j in range(top, min(top + _LINE, len(a))):
                entries = row(a, j, low, high)
                total = 0.0
                for n in range(len(weights)):
                    total += entries[n] * weights[n]
                product[i, j] = total


@routine(indices, vector, matrix, matrix, MATRIX)
def take_off_design(offsets: Ints, values: Floats, b: Floats, a: Floats, difference: Floats) -> None:
    """difference = a - bᵀ Z"""
    for j in range(len(a)):
        old = row(a, j, 0, len(values))
        new = row(difference, j, 0, len(values))
        for i in range(len(b)):
            weight = b[i, j]
            for n in range(offsets[i], offsets[i + 1]):
                new[n] = old[n] - weight * values[n]


@routine(indices, vector, matrix, MATRIX)
def take_off_transposed(offsets: Ints, values: Floats, b: Floats, a: Floats) -> None:
    """a -= Zᵀ b"""
    for i in range(len(b)):
        for j in range(offsets[i], offsets[i + 1]):
            add_scaled(row(a, j, 0, a.shape[1]), -values[j], row(b, i, 0, a.shape[1]))
