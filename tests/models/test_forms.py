import numpy as np

import jaxpp as pp

T = np.linspace(0, 30, 7)


def test_the_nondimensional_harvested_system():
    model = pp.models.harvested_two_prey
    scaled, unit = pp.forms.harvested_to_nondimensional(model.params)
    expected = pp.simulate(pp.forms.harvested_nondimensional(model), t=T).y
    np.testing.assert_allclose(pp.simulate(model, t=T).y * unit, expected, rtol=1e-6)
    back = pp.simulate(model, expected[0], T, pp.forms.harvested_from_nondimensional(scaled))
    np.testing.assert_allclose(back.y, expected, rtol=1e-6)


def test_richards_systems_2_and_3():
    dimensional = pp.forms.richards_system_2(R1=1.3)
    scaled, unit, clock = pp.forms.richards_system_3(dimensional)
    np.testing.assert_allclose(
        pp.simulate(dimensional, t=T).y * unit, pp.simulate(scaled, t=clock * T).y, rtol=1e-6
    )


def test_the_richards_curve():
    run = pp.simulate(pp.models.richards_two_prey.scenario("fig1_beta_0p5"), t=T)
    np.testing.assert_allclose(
        100 * run.y[:, 1], pp.forms.richards_curve(T, 10, 0.2, 100, 0.5), rtol=1e-7
    )
