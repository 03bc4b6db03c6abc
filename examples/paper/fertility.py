"""Section 7 and Table 3: the dimension of Australian fertility curves, 1921-2010."""

import numpy as np
import pandas as pd
import xarray as xr
from runs import parser
from scipy.interpolate import make_smoothing_spline

import xfts  # noqa: F401

PAPER = {
    "wavelet": "99.8677, 5.1413, 0.0603, 0.0021, <0.0001",
    "aggregate": "99.9678, 2.5363, 0.0522, 0.0003, <0.0001",
    "plain": "99.9531, 3.0614, 0.0573, 0.0006, <0.0001",
}


def log_fertility(path):
    """Return smoothed log rates on 80 ages, from rates in five-year age groups."""
    rates = pd.read_csv(path, index_col=0).loc[1921:2010, [str(age) for age in range(15, 50)]]
    groups = rates.to_numpy().reshape(len(rates), 7, 5).mean(axis=2)
    # As in Hyndman and Ullah (2007), ages 13 and 52 get a rate of 0.005.
    logs = np.log(np.pad(groups, [(0, 0), (1, 1)], constant_values=0.005))
    centres, ages = np.array([13, *range(17, 50, 5), 52], dtype=float), np.linspace(13, 52, 80)
    smooth = [make_smoothing_spline(centres, year)(ages) for year in logs]
    return xr.DataArray(smooth, {"time": rates.index.to_numpy(), "age": ages}, name="log_rate")


def study(curves, n_resamples=301, progress=False):
    """Return each row of Table 3, and the test."""
    wavelets = curves.fts.decompose("db4", level=3)
    fits = {
        "wavelet": wavelets.fts.eigen(),
        "aggregate": curves.fts.eigen(aggregate=(0.5, 0.3, 0.1)),
        "plain": curves.fts.eigen(),
    }
    rows = {
        name: 100 * fit.eigenvalues.values[:5] / np.linalg.norm(fit.eigenvalues)
        for name, fit in fits.items()
    }
    options = {"n_resamples": n_resamples, "rng": 0, "progress": progress}
    return rows, wavelets.fts.dimension(method="thresholded_residual", **options)


def main():
    options = parser(__doc__)
    options.add_argument("table", help="a CSV file of births per 1,000: years by ages 15 to 49")
    args = options.parse_args()
    rows, result = study(log_fertility(args.table), 59 if args.quick else 301, progress=True)
    print("| Method | Ours | Paper's |\n|---|---|---|")
    for name, row in rows.items():
        print(f"| {name} | {', '.join(f'{value:.4f}' for value in row)} | {PAPER[name]} |")
    print(f"\nDimension {int(result.dimension)} (the paper's is 5)")
    print("p-values:", result.pvalue.dropna("mode").values.round(3))


if __name__ == "__main__":
    main()
