"""The tiled RQ against its definition, at sizes around every edge of a vector, a block and a tile."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tvpdist.linalg.householder import assisted, reflect, rq_update, scratch_for

NO_FLOOR = np.empty(0)


def pattern(name, rows, columns, random):
    e = random.standard_normal((rows, columns))
    if name == "staircase":
        e[np.arange(columns) < np.arange(rows)[:, None] * columns // rows] = 0.0
    if name == "ragged":
        e[np.arange(columns) < random.integers(0, columns + 1, (rows, 1))] = 0.0
        e[random.random(rows) < 0.3] = 0.0
    return e


def framed(matrix):
    """A view inside a border of NaN, which a stray read would spread and a stray write would break."""
    frame = np.pad(matrix, 9, constant_values=np.nan)
    return frame[9:-9, 9:-9]


def factorised(u, e, others, scratch):
    u, e, others = framed(u), framed(e), framed(others)
    tau, spans = np.empty(len(u)), np.empty((len(u), 2), np.int64)
    rq_update(u, e, e, tau, spans, NO_FLOOR, scratch)
    reflect(e, tau, spans, others[:, : len(u)], others[:, len(u) :], -1, scratch)
    for view in (u, e, others):
        assert np.isnan(view.base).sum() == view.base.size - view.size
    return u, others


@pytest.mark.parametrize("name", ["dense", "staircase", "ragged"])
@pytest.mark.parametrize("rows", [1, 5, 12, 13, 16, 23, 24, 25, 49, 75])
def test_absorb_and_reflect_keep_all_products(name, rows):
    random = np.random.default_rng(rows)
    for columns, more in [(1, 3), (7, 24), (8, 9), (17, 50), (90, 31)]:
        u, e = np.triu(random.standard_normal((rows, rows))), pattern(name, rows, columns, random)
        u[random.random(rows) < 0.2 * (name == "ragged")] = 0.0
        others = random.standard_normal((more, rows + columns))
        new, moved = factorised(u, e, others, np.full_like(scratch_for(100), np.nan))
        assert not np.tril(new, -1).any()
        before, after = np.block([[u, e], [others]]), np.block([[new, 0 * e], [moved]])
        np.testing.assert_allclose(after @ after.T, before @ before.T, atol=1e-12 * (rows + columns))


@pytest.mark.parametrize("band", [2, 100])
@pytest.mark.parametrize("rows", [1, 7, 13, 24, 30, 67])
def test_a_square_is_absorbed_into_its_own_triangle(rows, band):
    random = np.random.default_rng(rows)
    before = np.triu(random.standard_normal((rows + 29, rows)), -band)
    after, vectors, scratch = (
        framed(before),
        framed(np.ones((rows, rows))),
        np.full_like(scratch_for(100), np.nan),
    )
    square, others = after[:rows], after[rows:]
    tau, spans = np.empty(rows), np.empty((rows, 2), np.int64)
    rq_update(square, square, vectors, tau, spans, NO_FLOOR, scratch)
    reflect(vectors, tau, spans, others, others, 0, scratch)
    assert not np.tril(square, -1).any()
    np.testing.assert_allclose(after @ after.T, before @ before.T, atol=1e-12 * rows)


def test_threads_change_no_bit():
    random = np.random.default_rng(0)
    u, e = np.triu(random.standard_normal((400, 400))), pattern("staircase", 400, 300, random)
    others, scratch = random.standard_normal((200, 700)), scratch_for(400)
    alone = factorised(u, e, others, scratch)
    with threadpool_limits(3), assisted(scratch, 400):
        for _ in range(10):
            for shared, expected in zip(factorised(u, e, others, scratch), alone, strict=True):
                np.testing.assert_array_equal(shared, expected)


def test_many_reflectors_need_no_more_scratch_than_their_width():
    random = np.random.default_rng(0)
    u, e = np.triu(random.standard_normal((700, 700))), random.standard_normal((700, 3))
    others = random.standard_normal((30, 703))
    new, moved = factorised(u, e, others, scratch_for(3))
    before, after = np.block([[u, e], [others]]), np.block([[new, 0 * e], [moved]])
    np.testing.assert_allclose(after @ after.T, before @ before.T, atol=1e-10)


def test_too_little_scratch_is_refused():
    with pytest.raises(ValueError, match="scratch"):
        factorised(np.eye(500), np.ones((500, 500)), np.ones((1, 1000)), np.empty(5000))
