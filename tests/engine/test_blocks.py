import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpp.engine.blocks import map_blocks
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import make_plan


def numbered(count):
    return Members(np.arange(float(count))[:, None], np.zeros((count, 0)), {}, {})


@given(st.integers(1, 300), st.integers(1, 5), st.sampled_from([1, 3, 8]), st.booleans())
def test_each_member_is_done_once_and_every_launch_has_one_shape(count, threads, row, brief):
    launches = []

    def work(block, own):
        launches.append((block.size, block.in_use))
        return (block.position[:, 0] + own)[: block.in_use]

    plan, own = make_plan({"threads": threads}), 1000.0 * np.arange(count)
    result = map_blocks(work, plan, numbered(count), own, width=4, row=row, brief=brief)
    np.testing.assert_array_equal(result, 1001 * np.arange(count))
    sizes, used = zip(*launches)
    assert set(sizes) == {4 * row} and count <= sum(used) < count + 4


@pytest.mark.parametrize("brief", [False, True])
def test_only_brief_work_runs_where_it_would_hold_up_ctrl_c(brief):
    def work(block, _):
        return np.full(block.size, threading.get_ident())

    [thread] = map_blocks(work, make_plan({}), numbered(1), brief=brief)
    assert (thread == threading.get_ident()) == brief
