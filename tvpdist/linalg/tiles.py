"""A tile: a few rows of a matrix, stored column by column, so that vectors run across the rows.

A block of reflectors then needs no sums across lanes, and its weights never leave the registers.
"""

from tvpdist.linalg._jit.simd import LANES, Code, Value, View, emitted

BLOCK = LANES  # reflectors applied together, and rows moved together
DEPTH = 3  # vectors in a column of a tile; BLOCK * DEPTH weights fill three quarters of the registers
HEIGHT = DEPTH * LANES


def _transposed(code: Code, vectors: list[Value]) -> list[Value]:
    """Swap the off-diagonal quarters of ever larger squares."""
    size = 1
    while size < LANES:
        upper = [lane + LANES - size if lane & size else lane for lane in range(LANES)]
        lower = [lane + size for lane in upper]
        vectors = [
            code.shuffle(vectors[i & ~size], vectors[i | size], lower if i & size else upper)
            for i in range(LANES)
        ]
        size *= 2
    return vectors


def _row_starts(code: Code, matrix: View, first: Value, column: Value) -> list[Value]:
    """The addresses of BLOCK rows. The matrix's last row stands in for any beyond it."""
    last = matrix.length - 1
    return [
        matrix.data + (code.choose(first + i < last, first + i, last) * matrix.step + column)
        for i in range(BLOCK)
    ]


@emitted
def pack(code: Code, tile: View, at: Value, matrix: View, first: Value, start: Value, stop: Value) -> None:
    """Copy BLOCK rows of matrix[first:, start:stop] to tile[at:], padded with zeros to whole vectors."""
    rows = _row_starts(code, matrix, first, start)

    def move(column: Value, mask: object) -> None:
        target = tile.data + (at + column * HEIGHT)
        for i, vector in enumerate(_transposed(code, [code.load(row + column, mask) for row in rows])):
            code.store(target + i * HEIGHT, vector)

    code.along(stop - start, move)


@emitted
def unpack(code: Code, tile: View, at: Value, matrix: View, first: Value, start: Value, stop: Value) -> None:
    """The reverse of `pack`."""
    rows = _row_starts(code, matrix, first, start)

    def move(column: Value, mask: object) -> None:
        source = tile.data + (at + column * HEIGHT)
        vectors = _transposed(code, [code.load(source + i * HEIGHT) for i in range(LANES)])
        for row, vector in reversed(list(zip(rows, vectors, strict=True))):
            code.store(row + column, vector, mask)

    code.along(stop - start, move)


@emitted
def reflect_tile(
    code: Code, tile: View, pivots: Value, vectors: View, first: Value, start: Value, stop: Value, links: View
) -> None:
    """Apply the reflectors first:first + BLOCK, last first, to the columns start:stop and pivots: of a tile.

    links[j, j] is reflector j's tau, and links[l, j] the product of the vectors l > j.
    """
    rows, parts = _row_starts(code, vectors, first, code.index(0)), range(0, HEIGHT, LANES)
    heads = [[tile.data + ((pivots + j) * HEIGHT + part) for part in parts] for j in range(BLOCK)]
    sums = [[code.variable(code.load(address)) for address in head] for head in heads]
    with code.loop(start, stop) as column:
        entries = [code.load(tile.data + (column * HEIGHT + part)) for part in parts]
        for row, totals in zip(rows, sums, strict=True):
            v = code.broadcast((row + column).get())
            for total, entry in zip(totals, entries, strict=True):
                total.set(total.get() + entry * v)

    weights = [[total.get() for total in totals] for totals in sums]
    for later in reversed(range(BLOCK)):
        for j in reversed(range(later + 1)):
            link = code.broadcast((links.data + (later * BLOCK + j)).get())
            pairs = zip(weights[j], weights[later], strict=True)
            weights[j] = [own * link if j == later else own - other * link for own, other in pairs]
        for address, weight in zip(heads[later], weights[later], strict=True):
            code.store(address, code.load(address) - weight)

    with code.loop(start, stop) as column:
        addresses = [tile.data + (column * HEIGHT + part) for part in parts]
        entries = [code.load(address) for address in addresses]
        for row, own in zip(rows, weights, strict=True):
            v = code.broadcast((row + column).get())
            entries = [entry - weight * v for entry, weight in zip(entries, own, strict=True)]
        for address, entry in zip(addresses, entries, strict=True):
            code.store(address, entry)


@emitted
def link_vectors(code: Code, links: View, vectors: View, first: Value, start: Value, stop: Value) -> None:
    """links[l, j] = the product of vectors[first + l] and vectors[first + j] over start:stop, for l > j."""
    rows = _row_starts(code, vectors, first, start)
    pairs = [(later, j) for later in range(BLOCK) for j in range(later)]
    sums = [code.variable(code.zeros()) for _ in pairs]

    def add(column: Value, mask: object) -> None:
        entries = [code.load(row + column, mask) for row in rows]
        for total, (later, j) in zip(sums, pairs, strict=True):
            total.set(total.get() + entries[later] * entries[j])

    code.along(stop - start, add)
    for total, (later, j) in zip(sums, pairs, strict=True):
        (links.data + (later * BLOCK + j)).set(code.total(total.get()))
