"""How does the distribution of a week's temperatures move, and what will the next one be?

To use your own samples: python densities.py --file samples.csv, with one row for each time,
its label first. Rows may differ in length.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import xfts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--file", help="a CSV file with a header, and one sample a row")
args = parser.parse_args()
if args.file:
    samples = xr.DataArray(pd.read_csv(args.file, index_col=0).to_numpy(), dims=("time", "draw"))
else:
    hourly = xfts.datasets.load("nyc_temperature")
    samples = hourly.fts.fold("W", dim="draw").isel(time=slice(-1))  # The last week is one day.

roots = samples.fts.sqrt_density([dim for dim in samples.dims if dim != "time"])
result = roots.fts.dimension(rng=0)
print(f"Dimension {int(result.dimension)}, p-values {result.pvalue.dropna('mode').values.round(3)}")

density = roots.fts.forecast(1, rng=0).forecast.fts.to_density().isel(time=0)
print(f"The next density has the mean {(density * density.x).integrate('x'):.3g}")

ax = plt.figure(layout="constrained").add_subplot()
roots.fts.to_density().fts.plot(ax=ax)
ax.plot(density.x, density, color="crimson", linewidth=3, label="forecast")
ax.legend()
ax.figure.savefig("densities.png")
print("The densities are drawn in densities.png.")
