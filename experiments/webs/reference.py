"""Long runs of a web in C, in plain densities of extended range, with no logarithms or groups."""

import ctypes
import itertools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.webs.generator import Web

LOST, RECOVERED, UNCLEAR = "lost", "recovered", "unclear"
_RARE, _GONE, _STEEP = -70.0, -2500.0, 10.0  # log densities
_FIRST, _DOUBLINGS = 500.0, 9

# Cash and Karp's pair, with a purely relative error. It records each variable's extremes.
_SOLVER = """
static const double C[6] = {0, .2, .3, .6, 1, .875}, A[6][5] = {{0}, {.2}, {.075, .225},
  {.3, -.9, 1.2}, {-11./54, 2.5, -70./27, 35./27},
  {1631./55296, 175./512, 575./13824, 44275./110592, 253./4096}},
  B[6] = {37./378, 0, 250./621, 125./594, 0, 512./1771},
  E[6] = {2825./27648, 0, 18575./48384, 13525./55296, 277./14336, .25};
void run(const double *p, double t, double end, double *logs, double *low, double *high) {
  long double x[N], y[N], k[6][N], least[N], most[N];
  double h = 1e-3;
  for (int i = 0; i < N; i++) x[i] = least[i] = most[i] = expl(logs[i]);
  for (int gone = 0; t < end && !gone && h > 1e-13;) {
    h = fmin(h, fmax(end - t, 2e-13));
    for (int s = 0; s < 6; s++) {
      for (int i = 0; i < N; i++) {
        y[i] = x[i];
        for (int j = 0; j < s; j++) y[i] += h*A[s][j]*k[j][i];
      }
      slopes(p, t + C[s]*h, y, k[s]);
    }
    double error = 1e-16;
    for (int i = 0; i < N; i++) {
      long double miss = 0;
      y[i] = x[i];
      for (int s = 0; s < 6; s++) y[i] += h*B[s]*k[s][i], miss += h*(B[s] - E[s])*k[s][i];
      error = y[i] > 0 ? fmax(error, fabsl(miss/y[i])/1e-8) : 1e9;
      if (error >= 1e9) break;
    }
    if (error <= 1) {
      t += h;
      for (int i = 0; i < N; i++) {
        x[i] = y[i];
        if (x[i] < least[i]) least[i] = x[i];
        if (x[i] > most[i]) most[i] = x[i];
        gone |= x[i] < 1e-1100L;
      }
    }
    h *= fmin(3, fmax(.2, .85*pow(error, -.2)));
  }
  for (int i = 0; i < N; i++)
    logs[i] = logl(x[i]), low[i] = logl(least[i]), high[i] = logl(most[i]);
}
"""


class Reference:
    def __init__(self, web: Web) -> None:
        names = list(web.terms)
        self.members = np.array([np.isin(names, own) for own in web.populations])
        lines = [
            *(f"const double {name} = p[{i}];" for i, name in enumerate(web.ranges)),
            *(f"const long double {name} = x[{i}];" for i, name in enumerate(names)),
            *(f"f[{i}] = {text};" for i, text in enumerate(web.equations.values())),
        ]
        head = "static void slopes(const double *p, double t, const long double *x, long double *f)"
        source = f"#include <math.h>\n#define N {len(names)}\n{head} {{{''.join(lines)}}}{_SOLVER}"
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "web.so")
            command = ["cc", "-O1", "-shared", "-fPIC", "-xc", "-", "-lm", "-o", str(library)]
            subprocess.run(command, input=source, text=True, check=True)
            self._run = ctypes.CDLL(str(library)).run
        array: Any = np.ctypeslib.ndpointer(float)
        self._run.argtypes = [array, ctypes.c_double, ctypes.c_double, array, array, array]

    def run(self, params: dict[str, float], logs: np.ndarray, t0: float, t: float) -> np.ndarray:
        """The log densities at the end, the lowest and the highest; shape (3, variables)."""
        out = np.array([logs, logs, logs], float)
        self._run(np.array(list(params.values())), t0, t, *out)
        return out

    def totals(self, logs: np.ndarray) -> np.ndarray:
        """Each population's largest variable."""
        return np.where(self.members, logs[..., None, :], -np.inf).max(-1)

    def outcome(self, params: dict[str, float], logs: np.ndarray) -> str:
        """The run is doubled until it has lost a population, or all are back and hold."""
        t0, troughs, peaks = 0.0, [], []
        for t in _FIRST * 2.0 ** np.arange(_DOUBLINGS + 1):
            logs, low, high = self.run(params, logs, t0, t)
            t0 = t
            troughs.append(self.totals(low))
            peaks.append(self.totals(high))
            # One that is still on its way back may yet rescue those that sink.
            sinking = (np.diff(peaks[-3:], axis=0) < -_STEEP).all(0) & (len(peaks) > 2)
            sinking &= self.totals(logs) < peaks[-1] - _STEEP
            holding = (peaks[-1] > -12) & (abs(peaks[-1] - peaks[-2:][0]) < 1)
            if low.min() < _GONE or (sinking.any() and (sinking | holding).all()):
                return LOST
            slack = min(t / 50_000, 1)  # for the scatter of irregular troughs
            if len(peaks) > 1 and ((peaks[-1] > -12) & (troughs[-1] > troughs[-2] - slack)).all():
                return RECOVERED
        falling = (np.diff(peaks[-3:], axis=0) < -1).all(0) & (self.totals(logs) < -30)
        return LOST if falling.any() else UNCLEAR

    def near_the_boundary(self, params: dict[str, float], seed: int) -> str:
        """The worst outcome from two starts beside every face."""
        rng, outcomes = np.random.default_rng(seed), set()
        choices = itertools.product((False, True), repeat=len(self.members))
        for rare in dict.fromkeys(tuple(self.members[list(c)].any(0)) for c in choices):
            for _ in range(2):
                logs = rng.uniform(-4, 1.5, len(rare)) + _RARE * np.array(rare)
                outcomes.add(self.outcome(params, logs))
                if LOST in outcomes:
                    return LOST
        return UNCLEAR if UNCLEAR in outcomes else RECOVERED
