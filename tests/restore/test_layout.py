"""Where tiles are cut."""

import itertools

import numpy as np
import pytest

from jaxconv.restore.execution.tiling import _line


@pytest.mark.parametrize("equal", [False, True])
@pytest.mark.parametrize("wraps", [False, True])
def test_cores_cover_the_axis_once_and_keep_a_halo_at_every_cut(wraps, equal):
    for length, halo, size in itertools.product(range(20, 70), (0, 1, 6), range(13, 20)):
        covered = np.zeros(length, int)
        for window, core in _line(length, size, halo, wraps, equal):
            covered[core] += 1
            assert not equal or core.start % (size - 2 * halo) == 0
            assert window.stop - window.start == size
            assert wraps or (window.start >= 0 and window.stop <= length)
            assert core.start - window.start >= halo or (window.start == 0 and not wraps)
            assert window.stop - core.stop >= halo or (window.stop == length and not wraps)
        assert (covered == 1).all()


def test_two_tiles_need_one_halo_each():
    assert _line(100, 60, 10, False, False) == [
        (slice(0, 60), slice(0, 50)),
        (slice(40, 100), slice(50, 100)),
    ]
