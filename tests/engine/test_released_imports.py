"""The example of the first releases' architecture page, as it stood there."""

import jaxpp as pp
from jaxpp.engine.ensemble import make_ensemble
from jaxpp.engine.jobs import Job
from jaxpp.engine.kernels import Kernel
from jaxpp.engine.options import make_plan
from jaxpp.engine.system import State, System


def test_a_kernel_written_for_the_first_release():
    @Kernel
    def final_slope(lane, own, end):
        stepper, position = lane.begin()
        walker = stepper.advance(stepper.start(0.0, State(position), end), end)
        return {"slope": lane.system.unpack(walker.slope.position), "status": walker.status}

    ensemble = make_ensemble(pp.models.lotka_volterra, [[0, 1], [0, 2]], None)
    system = System(ensemble.dynamics)
    job = Job(
        lambda members, plan: final_slope(system, plan, members, shared=5.0),
        ensemble,
        make_plan({}),
    )
    assert (job.run()["slope"][:, 1] == -1).all()
