"""The order of the work on stripes, on which the overlap of workers depends."""

import numpy as np
import pytest

from tvpdist.methods.dense.stripes.striping import Striping, cut


@pytest.mark.parametrize("workers", [1, 2, 3, 4, 8, 13])
@pytest.mark.parametrize("allowance", [1, 10**4, 10**12])
def test_groups_take_each_lower_stripe_once_from_the_bottom_up(workers, allowance):
    count = 4 * workers
    striping, lows = Striping(np.arange(count + 1), workers, allowance), 5 * np.arange(count + 1)
    for stripe in range(count):
        taken = [lower for group in striping.groups_below(stripe, lows) for lower in reversed(group)]
        assert taken == list(range(count - 1, stripe, -1))


@pytest.mark.parametrize("workers", [2, 3, 4, 8, 13])
def test_no_group_is_ready_just_as_its_worker_finishes_another_stripe(workers):
    count = 4 * workers
    striping, lows = Striping(np.arange(count + 1), workers, 10**12), 5 * np.arange(count + 1)
    for stripe in range(count - 1):
        *earlier, last = striping.groups_below(stripe, lows)
        assert last == range(stripe + 1, stripe + 2)
        assert all((group.start - 1 - stripe) % workers for group in earlier)


@pytest.mark.parametrize(
    ("allowance", "expected"),
    [
        (10**6, [[1, 3, 5], [2, 4]]),
        (1500, [[1], [3, 5], [2, 4]]),
        (1, [[1], [3], [5], [2], [4]]),
    ],
)
def test_bundles_keep_to_one_worker_and_to_the_allowance(allowance, expected):
    lows = 5 * np.arange(7)  # stripes of 1,200, 1,000, ..., 200 bytes
    assert Striping(np.arange(7), 2, allowance).bundles(range(1, 6), lows, 2) == expected


def test_a_thinner_top_stripe_leaves_the_others_alike():
    offsets = 4 * np.arange(1001)
    lows = offsets[cut(offsets, 8, top=0.7)]
    assert (lows[0], lows[-1]) == (0, 4000)
    areas = -np.diff((4000 - lows[:5]) ** 2)  # of the stripes in the upper half
    assert areas / areas[1] == pytest.approx([0.7, 1, 1, 1], abs=0.02)
