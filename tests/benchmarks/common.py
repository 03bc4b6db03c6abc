"""What the benchmarks share: tables, timing, simulations and real data."""

import argparse
import inspect
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits


def main(description, *studies, runs=500):
    """Run the studies that the command line names, or all of them."""
    by_name = {each.__name__: each for each in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=by_name, default=by_name)
    parser.add_argument("--runs", type=int, default=runs, help="for each cell of a simulation")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for study in map(by_name.get, args.only):
        study(*[args.runs][: len(inspect.signature(study).parameters)])


def percent(flags):
    return f"{100 * np.mean(flags):.1f}"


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


def with_generators(work, runs):
    """Like ``simulate``, for work that takes a random generator."""
    return simulate(partial(_with_generator, work), runs)


def _with_generator(work, seed):
    return work(np.random.default_rng(seed))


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


def measure(work, *args, **options):
    """Return what the work returns, its seconds, and the peak memory in GB of its own process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, args, options).result()


def _measured(work, args, options):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    found = work(*args, **options)
    return found, time.perf_counter() - start, peak_memory()


def peak_memory():
    """Return Linux's own record of this process's largest resident size, in GB."""
    kibibytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return int(kibibytes) * 1024 / 1e9
