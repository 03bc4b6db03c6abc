"""Time the default test of fields and of many series, beside release 0.1 and beside xeofs.

Prints the first tables of docs/speed.md. It needs git, and xeofs.
"""

import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xfts
from tests.benchmarks.common import best_time, header, in_process, matmul_rate, row

LAGS = 5
SHAPES = [(4096, 2000), (2000, 2000), (400, 1000, 48), (1000, 60, 12)]


def planted(*shape):
    rng, size = np.random.default_rng(0), shape[-1]
    scores = [lfilter([1], [1, -slope], rng.normal(size=shape[:-1])) for slope in (0.8, -0.6)]
    modes = np.sqrt(2) * np.cos(np.pi * np.outer([1, 2], (np.arange(size) + 0.5) / size))
    values = rng.normal(size=shape) + np.stack(scores, axis=-1) @ modes
    return xr.DataArray(values, dims=("site", "time", "x")[-len(shape) :], name="curves")


def timed_test(shape, repeats):
    curves = planted(*shape)
    planted(8, 60, 12).fts.dimension(rng=0)  # The first call of a process imports and warms up.
    return best_time(lambda: curves.fts.dimension(rng=0), repeats)


def least_operations(shape):
    """Count the operations in the products that the test cannot do without."""
    n, size = shape[-2:]
    if len(shape) == 2:  # The curves' Gram matrix, and the covariance of their coordinates.
        return n**2 * size + n * min(n, size) ** 2
    return shape[0] * 2 * (2 * LAGS + 1) * n * size**2  # The lag products, whole and by block.


def against_the_release(rate):
    header("Work", "0.1, s", "Now, s", "Times faster", "Share of the multiply rate")
    for shape in SHAPES:
        old = in_process(timed_test, shape, 1 if len(shape) == 2 else 2, release=True)
        new = in_process(timed_test, shape, 3)
        share = least_operations(shape) / new / rate
        name = " x ".join(f"{size:,}" for size in shape)
        row(name, f"{old:.1f}", f"{new:.2f}", f"{old / new:.1f}", f"{share:.1%}")


def against_xeofs(rate):
    from xeofs.single import EOF

    header("Field", "`EOF.fit`, s", "`eigen`, s", "`dimension`, s", "Share of the multiply rate")
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "field.zarr"
        planted(2000, 50_000).astype("float32").chunk(x=5000).to_zarr(store, consolidated=False)
        fields = {
            "2,000 x 2,000 in memory": planted(2000, 2000),
            "2,000 x 50,000 on Zarr": xr.open_zarr(store, consolidated=False).curves,
        }
        for name, field in fields.items():
            field = field.assign_coords({dim: np.arange(size) for dim, size in field.sizes.items()})
            calls = [
                lambda field=field: EOF(n_modes=10).fit(field, "time").components().compute(),
                lambda field=field: dask.compute(field.fts.eigen()),
                lambda field=field: dask.compute(field.fts.dimension(rng=0)),
            ]
            times = []
            for call in calls:
                time.sleep(0.5)  # Idle BLAS threads spin for a while.
                times.append(best_time(call, 2))
            share = least_operations(field.shape)
            row(name, *(f"{each:.1f}" for each in times), f"{share / times[-1] / rate:.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rate = matmul_rate()
    print(f"xfts {xfts.__version__}; matrix multiplication: {rate / 1e9:.0f} GFLOP/s in float64")
    against_the_release(rate)
    against_xeofs(rate)
