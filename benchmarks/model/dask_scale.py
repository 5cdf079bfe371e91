"""`stvcm.fit` on a local Dask cluster: equality with the fit in memory, scale, and a lost worker.

    python -m benchmarks.model.dask_scale [millions of rows, default 20]

It writes about 0.6 GB of Parquet to a temporary folder.
"""

import os
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

import stvcm
from benchmarks.harness import hardware, print_table

FORMULA = "access ~ (income + black + hispanic) * (s(t, k=7) + s(x, y, k=50) + ti(t, x, y))"
COVARIATES = ["income", "black", "hispanic"]
FILE_ROWS = 500_000


def write_households(panel, folder, files):
    """Households drawn at random from the panel's tracts and years, with their own covariates."""
    for number in range(files):
        rng = np.random.default_rng(number)
        rows = panel.iloc[rng.integers(len(panel), size=FILE_ROWS)].reset_index(drop=True)
        rows[COVARIATES] += rng.normal(0, 0.5, (FILE_ROWS, 3))
        effects = sum(rows[name] * rows[f"true_{name}"] for name in COVARIATES)
        rows["access"] = rows["true_Intercept"] + effects + rng.normal(size=FILE_ROWS)
        rows[["t", "x", "y", "access", *COVARIATES]].to_parquet(Path(folder, f"{number}.parquet"))


def difference(a, b, rows):
    return float((a.get_prediction(rows) - b.get_prediction(rows)).abs().max().max())


def worker_peak_mb():
    status = Path("/proc/self/status").read_text()
    return float(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def kill_midway(client, victim, killed):
    """Kill one of our workers once it holds sums of cross-products, which are then lost."""

    def holds_sums(dask_worker):
        return any(hasattr(value, "gram") for value in list(dask_worker.data.values()))

    address, pid = victim
    while not client.run(holds_sums, workers=[address])[address]:
        time.sleep(0.2)
    os.kill(pid, signal.SIGKILL)
    killed.set()


def main(millions):
    panel, results = stvcm.datasets.simulate_panel(16_240, 13), []
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, memory_limit="2GB", **options) as cluster,
        Client(cluster) as client,
    ):
        write_households(panel, folder, round(millions * 1e6 / FILE_ROWS))
        table, workers = dd.read_parquet(folder), client.run(os.getpid)
        part = table.partitions[:2]
        gap = difference(stvcm.fit(FORMULA, part), stvcm.fit(FORMULA, part.compute()), panel)
        results.append(["Largest difference from the fit in memory, on a million rows", gap])

        start = time.perf_counter()
        fit = stvcm.fit(FORMULA, table)
        results.append([f"Seconds to fit {fit.nobs:,} rows", time.perf_counter() - start])
        results.append(["Peak MB of a worker", max(client.run(worker_peak_mb).values())])
        assert fit.converged and client.run(os.getpid) == workers  # none was restarted
        error = fit.coefficient("income", panel)["estimate"] - panel["true_income"]
        results.append(["Root mean square error of a coefficient", np.sqrt((error**2).mean())])

        killed = threading.Event()
        arguments = client, next(iter(workers.items())), killed
        threading.Thread(target=kill_midway, args=arguments, daemon=True).start()
        again = stvcm.fit(FORMULA, table)
        assert killed.is_set()
        results.append(
            ["Largest difference after a worker is killed", difference(fit, again, panel)]
        )
    print(hardware())
    print_table(["Two workers of 2 GB", "Measured"], results)


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 20)
