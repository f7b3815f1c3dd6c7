import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.engine import blocks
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
    result = map_blocks(work, plan, numbered(count), own, width=4, row_members=4 * row, brief=brief)
    np.testing.assert_array_equal(result, 1001 * np.arange(count))
    sizes, used = zip(*launches)
    assert set(sizes) == {4 * row} and count <= sum(used) < count + 4


@pytest.mark.parametrize("brief", [False, True])
def test_only_brief_work_runs_where_it_would_hold_up_ctrl_c(brief):
    def work(block, _):
        return np.full(block.size, threading.get_ident())

    [thread] = map_blocks(work, make_plan({}), numbered(1), brief=brief)
    assert (thread == threading.get_ident()) == brief


@pytest.mark.parametrize(
    ("description", "size"),
    [
        ("processor : 0\nflags : fpu avx avx2 fma\n", 64),
        ("processor : 0\nflags : fpu avx avx2 avx512f\n", 128),
        ("processor : 0\nFeatures : fp asimd\n", 128),
        (None, 128),
    ],
)
def test_the_block_suits_the_processor(tmp_path, description, size):
    if description:
        (tmp_path / "cpuinfo").write_text(description)
    assert blocks.usual_block(tmp_path / "cpuinfo") == size


def test_another_processors_block_gives_the_same_members(monkeypatch):
    cloud, runs = pp.cloud([0.5, 0.5], [2, 2], n=1100), []
    for size in (64, 128):
        monkeypatch.setattr(blocks, "usual_block", lambda size=size: size)
        runs.append(pp.simulate(pp.models.lotka_volterra, cloud, [1, 20]))
    np.testing.assert_allclose(runs[0].log_y, runs[1].log_y, rtol=0, atol=1e-11)
