import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpp as pp

MODEL = pp.models.nonautonomous_two_prey


def cloud_run(model=MODEL, end=100, n=50):
    return pp.simulate(model, pp.cloud([0.2] * 3, [10.2] * 3, n=n), np.linspace(0, end, 21))


@pytest.mark.parametrize("kind", ["overview", "time", "phase", "cloud"])
@pytest.mark.parametrize("n", [1, 50])
def test_every_kind_draws_densities_beyond_the_range_of_a_float(kind, n):
    figure = pp.plot(cloud_run(end=2000, n=n), kind)
    figure.canvas.draw()
    assert any(
        "10^{-1" in label.get_text()
        for label in figure.axes[kind == "overview"].get_yticklabels()
        + figure.axes[0].get_xticklabels()
    )


def test_the_axis_is_logarithmic_only_where_densities_span_decades():
    assert pp.plot(cloud_run(), "time").axes[0].get_yscale() == "log"
    assert pp.plot(cloud_run(MODEL.scenario("certified")), "time").axes[0].get_yscale() == "linear"


def test_it_draws_the_median_into_the_callers_axes():
    figure, ax = plt.subplots()
    run = cloud_run(n=51)
    assert pp.plot(run, ax=ax) is figure and len(ax.collections) == 6
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.median(run.y[..., 1], 0))


def test_names_are_not_read_as_mathematics():
    model = pp.Model(lambda t, x, p: -x, species=(r"$\oops$", "_b"))
    figure = pp.plot(pp.simulate(model, [1, 2], np.arange(20)))
    figure.canvas.draw()
    assert len(figure.axes[0].get_legend().texts) == 2


def test_the_living_are_not_flattened_by_the_dying():
    run = pp.simulate(pp.models.nonautonomous_two_prey, t=range(101))
    living, dying, _ = pp.plot(run).axes
    assert [line.get_label() for line in living.lines] == ["x2", "x3"]
    assert living.get_yscale() == "linear" and dying.get_ylim()[0] < 1e-50
    assert len(pp.plot(run, log=True).axes) == 2


@pytest.mark.slow
def test_a_population_that_a_cull_has_lost_is_not_drawn_to_recover():
    cull = pp.Event(at=[10], set={"otter": "0.005*otter"})
    model = pp.Model({"otter": "0.5*(1 - otter/100)"}, initial=[100], events=[cull])
    run = pp.simulate(model, t=np.linspace(0, 50, 101), extinct_below=1)
    assert pp.plot(run, "time").axes[0].lines[0].get_ydata()[-1] == 0
