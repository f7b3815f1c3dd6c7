"""With this folder on PYTHONPATH, each process has a made-up H100 as its device "cpu:0".

It also lacks the libraries that only some file formats need, as a machine for GPU work may.
"""

import os
import sys

for name in ("zarr", "h5netcdf", "openpyxl", "tomli_w", "platformdirs"):
    sys.modules[name] = None

if "experiments.on_gpu.stages" in sys.orig_argv:
    sys.path.insert(0, os.getcwd())

    import pytest

    from jaxpp.engine import devices
    from tests.gpu.stand_in import H100, Driver

    Driver(pytest.MonkeyPatch(), [H100])
    devices.cuda_ordinal = lambda _: H100
