"""Time and peak memory on Zarr archives with two planted modes: the tables of docs/scale.md.

Each archive, of up to 8 GB, is written to a scratch folder and removed afterwards. Each
measurement has a process of its own.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import xfts  # noqa: F401
from tests.benchmarks.common import in_process, row

LAGS = 5
# The shape (site, time, x) of each archive, and its stored chunks.
ARCHIVES = {
    "long": ((1, 4_000_000, 128), (1, 50_000, 128)),
    "wide": ((1, 2000, 1_000_000), (1, 2000, 4000)),
    "long-and-wide": ((1, 40_000, 50_000), (1, 2000, 2500)),
    "2000-series": ((2000, 1000, 48), (50, 1000, 48)),
    # Hourly maps, each day's in one chunk. They are folded, and tested by site.
    "maps": ((10_000, 240, 24), (10_000, 1, 24)),
    "larger-maps": ((30_000, 240, 24), (30_000, 1, 24)),
}


def write(path, shape, chunks):
    """Write two autoregressive modes under white noise of unit variance."""
    sites, n, size = shape
    rng = np.random.default_rng(0)
    scores = [lfilter([1], [1, -slope], rng.normal(size=(sites, n))) for slope in (0.8, -0.6)]
    shapes = np.sqrt(2) * np.cos(np.pi * np.outer([1, 2], (np.arange(size) + 0.5) / size))

    def block(block_info):
        site, rows, points = (slice(*ends) for ends in block_info[None]["array-location"])
        source = np.random.default_rng(block_info[None]["chunk-location"])
        values = source.standard_normal(block_info[None]["chunk-shape"], dtype=np.float32)
        for score, mode in zip(scores, shapes.astype(np.float32), strict=True):
            values += score[site, rows, None].astype(np.float32) * mode[points]
        return values + 288

    meta = np.empty((0, 0, 0), np.float32)
    data = da.map_blocks(block, chunks=da.empty(shape, chunks=chunks).chunks, meta=meta)
    stamps = {"time": xr.date_range("1990", periods=n, freq="min")}
    curves = xr.DataArray(data, stamps, ("site", "time", "x"), "curves")
    if chunks[1] == 1:
        hours = {"time": xr.date_range("1990", periods=n * size, freq="h")}
        curves = xr.DataArray(data.reshape(sites, -1), hours, ("site", "time"), "curves").T
    curves.squeeze().to_zarr(path, consolidated=False)


def opened(path):
    curves = xr.open_zarr(path, consolidated=False)["curves"]
    return curves if "x" in curves.dims else curves.fts.fold("D")


def run_test(path, *, scores=True, **options):
    """Test an archive, write the result to Zarr, and say what it found."""
    result, out = opened(path).fts.dimension(rng=0, **options), path.with_name("result.zarr")
    (result if scores else result.drop_vars("scores")).to_zarr(out, mode="w", consolidated=False)
    saved = xr.open_zarr(out, consolidated=False, drop_variables="time")
    found, kept = saved.dimension.values, float(saved.variance_kept.min())
    if found.ndim:
        return f"2 in {np.mean(found == 2):.1%}"
    return f"{found}" if kept == 1 else f"{found}, with {kept:.1%} of the variance"


def one_pass(path, wide):
    """Only read the chunks, and sum their Gram matrices or lag products in float64."""

    def products(chunk):
        chunk = chunk.astype(np.float64)
        if wide:
            return (chunk @ chunk.T)[None]
        return np.stack([chunk[:-LAGS].T @ chunk[k:][: len(chunk) - LAGS] for k in range(1, 6)])

    parts = [dask.delayed(products)(chunk) for chunk in opened(path).data.to_delayed().ravel()]
    while len(parts) > 1:
        parts = [dask.delayed(sum)(parts[i : i + 3]) for i in range(0, len(parts), 3)]
    with threadpool_limits(1):
        parts[0].compute()


def on_cluster(path, n_workers):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1GB"}
    with (
        LocalCluster(n_workers=n_workers, threads_per_worker=1, **options) as cluster,
        Client(cluster),
    ):
        start = time.perf_counter()
        return run_test(path, method="ordinary"), time.perf_counter() - start


def _timed(work, args, options):
    start = time.perf_counter()
    found = work(*args, **options)
    seconds = time.perf_counter() - start
    # Linux's own record of the process's largest resident size, in KiB.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return found, seconds, int(peak) * 1024 / 1e9


def timed_test(path):
    return _timed(run_test, (path,), {})


def measure(work, *args, **options):
    """Return what the work returns, its seconds and its peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, work, args, options).result()


@contextmanager
def archive(shape, chunks, scratch):
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        measure(write, Path(folder) / "curves.zarr", shape, chunks)
        yield Path(folder) / "curves.zarr"


def described(shape):
    sizes = " x ".join(f"{size:,}" for size in shape if size > 1)
    return f"{sizes} ({4e-9 * np.prod(shape):.2g} GB)"


def shapes_table(names, scratch):
    row("Archive", "Dimension", "Peak memory", "Time", "Bare pass", "Ratio")
    row(*["---"] * 6)
    for name in names:
        with archive(*ARCHIVES[name], scratch) as path:
            options = {"keep_null": False} if "maps" in name else {}
            runs = {described(ARCHIVES[name][0]): measure(run_test, path, **options)}
            if name == "long-and-wide":
                runs["The same, in release 0.1"] = in_process(timed_test, path, release=True)
            if name == "long":  # The scores take a pass of their own.
                runs["The same, without `scores`"] = measure(run_test, path, scores=False)
            has_bare = name in ("long", "wide")
            bare = measure(one_pass, path, name == "wide")[1] if has_bare else None
        for label, (found, seconds, peak) in runs.items():
            compared = (f"{bare:.0f} s", f"{seconds / bare:.2f}") if bare else ("", "")
            row(label, found, f"{peak:.2f} GB", f"{seconds:.0f} s", *compared)


def schemes_table(scratch):
    methods = ["auto", "ordinary", "thresholded", "thresholded_residual", "wavestrap"]
    print()
    row("Archive; 39 replicates", *methods)
    row(*["---"] * 6)
    for shape, chunks in [
        ((1, 200_000, 32), (1, 50_000, 32)),
        ((1, 200, 50_000), (1, 200, 10_000)),
    ]:
        with archive(shape, chunks, scratch) as path:
            runs = [measure(run_test, path, method=method, n_resamples=39) for method in methods]
        row(described(shape), *("{}; {:.0f} s, {:.2f} GB".format(*run) for run in runs))


def cluster_study(scratch):
    shape = 1, 600, 1_000_000
    with archive(shape, (1, 600, 10_000), scratch) as path:
        (_, one), (found, two) = (measure(on_cluster, path, count)[0] for count in (1, 2))
    print(
        f"\nOrdinary bootstrap of {described(shape)} on workers of 1 GB: dimension {found}, "
        f"{one:.0f} s on one and {two:.0f} s on two, a speed-up of {one / two:.2f}"
    )


def main():
    studies = [*ARCHIVES, "schemes", "cluster"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    parser.add_argument("--scratch", help="where to write; by default the temporary folder")
    args = parser.parse_args()
    shapes_table([name for name in args.only if name in ARCHIVES], args.scratch)
    if "schemes" in args.only:
        schemes_table(args.scratch)
    if "cluster" in args.only:
        cluster_study(args.scratch)


if __name__ == "__main__":
    main()
