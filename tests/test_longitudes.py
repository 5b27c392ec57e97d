"""Longitudes and boxes on both sides of 180°."""

import numpy as np

from stacproc import grid


def test_longitudes_are_moved_by_whole_turns():
    assert [grid.wrapped(x) for x in (10.3, 180, -180, 541)] == [10.3, -180, -180, -179]
    assert grid.wrapped(np.array([-179.0, 170.0]), around=179).tolist() == [181, 170]
    assert grid.eastward((177, 0, -179, 1)) == (177, 0, 181, 1)
    assert grid.turns_onto((-180, 0, 180, 1), (179, 0, 181, 1)) == [0, 360]
    assert grid.turns_onto((-180, 0, -179, 1), (179, 0, 180, 1)) == []
    assert grid.turns_onto((539, 0, 540, 1), (179, 0, 180, 1)) == [-360]
    assert grid.split_at_180((-183, 0, -179, 1)) == [(177, 0, 180, 1), (-180, 0, -179, 1)]
    assert grid.split_at_180((-200, 0, 300, 1)) == [(-180, 0, 180, 1)]
