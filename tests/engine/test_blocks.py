import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.engine.backends import xla
from jaxpp.engine.backends.xla import map_blocks
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import make_plan


def numbered(count):
    return Members(np.arange(float(count))[:, None], np.zeros((count, 0)), {}, {})


@given(st.integers(1, 300), st.integers(1, 5))
def test_each_member_is_done_once_and_every_launch_has_one_shape(count, threads):
    sizes = []

    def work(block, own):
        sizes.append(block.size)
        return block.position[:, 0] + own

    plan, own = make_plan({"threads": threads}), 1000.0 * np.arange(count)
    result = map_blocks(work, plan, numbered(count), own, width=4)
    np.testing.assert_array_equal(result, 1001 * np.arange(count))
    assert set(sizes) == {4} and count <= sum(sizes) < count + 4


def test_no_block_runs_where_it_would_hold_up_ctrl_c():
    def work(block, _):
        return np.full(block.size, threading.get_ident())

    assert map_blocks(work, make_plan({}), numbered(1)) != threading.get_ident()


@pytest.mark.slow
@pytest.mark.versions
def test_another_size_of_block_gives_the_same_members(monkeypatch):
    cloud, runs = pp.cloud([0.5, 0.5], [2, 2], n=300), []
    for size in (64, 128):
        monkeypatch.setattr(xla, "CPU_BLOCK", size)
        runs.append(pp.simulate(pp.models.lotka_volterra, cloud, [1, 20], backend="xla"))
    np.testing.assert_allclose(runs[0].log_y, runs[1].log_y, rtol=0, atol=1e-11)
