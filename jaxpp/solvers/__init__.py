"""diffrax solvers whose stages are written out as plain arithmetic. They know nothing of ecology.

Each has an interpolant, and works under any controller and `SaveAt`:

    import diffrax
    from jaxpp import solvers

    decay = diffrax.ODETerm(lambda t, y, args: -y)
    control = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    diffrax.diffeqsolve(decay, solvers.Tsit5(), 0, 1, None, 1.0, stepsize_controller=control).ys
"""

from jaxpp.solvers.rosenbrock import Rodas5P
from jaxpp.solvers.runge_kutta import Bosh3, Dop853, Dopri5, Dopri8, Tsit5
from jaxpp.solvers.taylor import Taylor

__all__ = ["Bosh3", "Dop853", "Dopri5", "Dopri8", "Rodas5P", "Taylor", "Tsit5"]
