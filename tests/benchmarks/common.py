"""What the benchmarks share: tables, timing, real data, and runs of the first release."""

import inspect
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

RELEASE = "bada842"
_CALL = """
import pathlib, pickle, warnings
from tests.benchmarks.{module} import {name} as work
warnings.simplefilter("ignore", UserWarning)
file = pathlib.Path("exchange")
file.write_bytes(pickle.dumps(work(*pickle.loads(file.read_bytes()))))
"""


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def best_time(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def simulate(work, runs):
    """Return ``work(seed)`` for each run, from a process a core."""
    with ProcessPoolExecutor(initializer=_work_alone) as pool:
        return np.array(list(pool.map(work, range(runs), chunksize=5)))


def _work_alone():
    warnings.simplefilter("ignore", UserWarning)
    dask.config.set(num_workers=1)
    threadpool_limits(1)


def matmul_rate():
    matrix = np.random.default_rng(0).normal(size=(2000, 2000))
    other = matrix.copy()
    return 2 * 2000**3 / best_time(lambda: matrix @ other, 5)


def real(name):
    if "XFTS_TEST_DATA" not in os.environ:
        sys.exit("Set XFTS_TEST_DATA to the folder of real data.")
    return xr.load_dataset(Path(os.environ["XFTS_TEST_DATA"]) / f"{name}.nc")


def in_process(work, *args, release=False):
    """Return ``work(*args)`` from a new process, which may import xfts as first released."""
    root, module = Path(__file__).parents[2], Path(inspect.getfile(work)).stem
    with tempfile.TemporaryDirectory() as folder:
        if release:  # The process starts in this folder, and so finds this copy first.
            archive = subprocess.check_output(["git", "archive", RELEASE, "xfts"], cwd=root)
            subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        (exchange := Path(folder) / "exchange").write_bytes(pickle.dumps(args))
        code = _CALL.format(module=module, name=work.__name__)
        environment = os.environ | {"PYTHONPATH": str(root)}
        subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)
        return pickle.loads(exchange.read_bytes())
