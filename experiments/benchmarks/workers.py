"""Two single-threaded Dask workers against one, on a long run."""

import atexit
from collections.abc import Callable
from typing import Any

from experiments.benchmarks.harness import entry, race


def dask(workers: int) -> Callable[[], Any]:
    from distributed import Client, LocalCluster

    import jaxpp as pp

    cluster = LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    client, y0 = Client(cluster), pp.cloud([0.2] * 3, [10.2] * 3, n=50_000)
    atexit.register(lambda: (client.close(), cluster.close()))
    return lambda: pp.simulate(
        pp.models.nonautonomous_two_prey, y0, 2000, executor=client
    ).log_y.sum()


def main() -> None:
    one, two = race({n: entry("workers", "dask", 9, workers=n) for n in (1, 2)}).values()
    print(
        f"\nDask: {one.warm:.1f} s on one worker and {two.warm:.1f} s on two, "
        f"{one.warm / two.warm:.2f} times as fast; the results "
        f"{'are equal' if one.values == two.values else 'DIFFER'}."
    )
