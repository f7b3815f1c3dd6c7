"""Whether two checkouts give the same bits: `python -m experiments.same_bits OTHER_CHECKOUT`.

It is for a change that should only move code. Every kind of kernel runs on a spread of models,
through the public calls alone, so the other checkout may be any release that has those calls.
"""

import argparse
import hashlib
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
POND = """
[parameters]
K = 3
[growth]
prey = "1 - prey/K - hunter/(1 + prey) {prey}"
hunter = "prey/(1 + prey) - 0.4"
[initial]
prey = 1
hunter = 1
"""
NOISE = "[noise]\nprey = 0.2\nhunter = 0.1\n"
CULL = '[[events]]\nwhen = "prey > 1.6"\nset = { prey = "prey/2" }\n'
PULSE = '[[events]]\nevery = 3\nset = { hunter = "0.8*hunter" }\n'
STOP = '[[events]]\nwhen = "hunter > 1.5"\nstop = true\n'
SEASON, SWITCH, QUOTA = "- 0.3*(t % 2 < 0.5)", "- if(prey > 0.9, 0.6, 0)", "- 0.5/sqrt(prey)"


def calls(folder: Path) -> dict[str, Callable[[], Any]]:
    import diffrax
    import jax
    import numpy as np

    import jaxpp as pp

    def pond(more: str = "", prey: str = "", head: str = "") -> Any:
        (folder / "pond.toml").write_text(head + POND.format(prey=prey) + more)
        return pp.load_model(folder / "pond.toml")

    def kept(name: str) -> Any:
        return pp.load_model(ROOT / "tests" / "data" / f"{name}.toml")

    def run(model: Any, end: float = 30, **options: Any) -> Callable[[], Any]:
        return lambda: pp.simulate(model, t=np.linspace(0, end, 150), **options)

    def gradient(model: Any) -> Any:
        return jax.grad(lambda K: pp.solve(model, t=[2.0, 9.0], params={"K": K}).y.sum())(3.0)

    cloud, t = pp.cloud([0, 0.3], [3, 2], n=20), np.arange(12.0)
    counts = (t, np.column_stack([1.2 + 0.5 * np.sin(t / 2), 1.3 - 0.4 * np.cos(t / 2)]))
    paths: dict[str, Any] = dict(seed=1, replicates=9)
    wet = pond(NOISE)
    return {
        "cloud": run(pp.models.nonautonomous_two_prey, y0=pp.cloud([0.2] * 3, [9] * 3, n=40)),
        "first passage": run(pond(), y0=cloud, threshold=0.5),
        "float32": run(pond(prey=SEASON), dtype="float32"),
        "xla": run(pond(PULSE), y0=cloud, backend="xla"),
        "limit of steps": run(pond(), y0=cloud, max_steps=150),
        "Dopri8": run(pond(), solver=diffrax.Dopri8()),
        "a user's solver": run(pond(CULL), solver=diffrax.Heun(), rtol=1e-5),
        "stiff": run(kept("published/oregonator"), 3000),
        "blow-up": run(pond(prey="+ prey^2"), y0=cloud),
        "finite-time end": run(pond(prey=QUOTA), y0=cloud),
        "domain": run(pond(head='domain = ["hunter < 2.01"]'), y0=cloud),
        "all of them": run(pond(CULL + PULSE, SEASON + SWITCH), y0=cloud),
        "stop": run(pond(STOP), y0=cloud),
        "groups": run(kept("structured/two_patches"), threshold=0.2),
        "birth pulse": run(kept("events/birth_pulse")),
        "table": run(kept("structured/warming_pond")),
        "noise": run(wet, threshold=0.5, **paths),
        "noise and all": run(pond(NOISE + CULL + PULSE, SEASON + SWITCH), 8, **paths),
        "risk": lambda: pp.extinction_risk(
            kept("noise/feller"), t=3, seed=1, replicates=200, shared_noise=True
        ),
        "noisy exponents": lambda: pp.lyapunov(wet, t=50, seed=1),
        "noisy verdict": lambda: pp.persistence(kept("noise/logistic"), seed=1),
        "verdict": lambda: pp.persistence(pond()),
        "stages": lambda: pp.persistence(kept("structured/stage_predator")),
        "totals": lambda: pp.persistence(kept("structured/closed_npz")),
        "slides": lambda: pp.equilibria(pond(prey=SWITCH)),
        "exponents": lambda: pp.lyapunov(pond(PULSE), t=100),
        "cycle with events": lambda: pp.limit_cycle(kept("events/economic_threshold")),
        "seasonal cycle": lambda: pp.limit_cycle(pond(prey=f"- 0.3 {SEASON}")),
        "branches": lambda: pp.continuation(pond(), "K", span=(0.3, 4)),
        "extrema": lambda: pp.orbit_diagram(pond(), "K", [2, 3, 4], t=100, transient=50),
        "pulses": lambda: pp.orbit_diagram(pond(PULSE), "K", [3, 4], t=30, transient=10),
        "fit": lambda: pp.fit(pond(), counts, starts=8),
        "fit of counts": lambda: pp.fit(pond(), (t, np.rint(9 * counts[1])), noise="poisson"),
        "gradient": lambda: gradient(pond(PULSE, SEASON)),
    }


def record(chosen: list[str]) -> dict[str, str]:
    """A digest of each result, as it is saved."""
    import jaxpp as pp

    digests = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, call in calls(Path(folder)).items():
            if name in chosen or not chosen:
                result = call()
                if hasattr(result, "summary"):
                    content = pp.save(result, Path(folder, "result.json")).read_bytes()
                else:
                    content = result.tobytes()
                digests[name] = hashlib.sha256(content).hexdigest()
    return digests


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of another checkout")
    parser.add_argument("cases", nargs="*", help="only these")
    options = parser.parse_args()
    if not (options.other / "jaxpp").is_dir():
        parser.error(f"{options.other} has no folder jaxpp")
    script = f"import json, runpy; print(json.dumps(runpy.run_path({__file__!r})['record']"
    command = [sys.executable, "-c", f"{script}({options.cases!r})))"]
    processes = [
        subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE)
        for root in (ROOT, options.other)
    ]
    outputs = [process.communicate()[0] for process in processes]
    if any(process.returncode for process in processes):
        return 2
    ours, theirs = map(json.loads, outputs)
    differing = [name for name in ours if ours[name] != theirs[name]]
    print(f"{len(ours) - len(differing)} of {len(ours)} are the same.", *differing, sep="\n")
    return int(bool(differing) or not ours)


if __name__ == "__main__":
    sys.exit(main())
