"""What does one year of sea surface temperature off Peru say about the next?

To use your own monthly or daily series: python climate.py --file sst.nc --variable sst
"""

import argparse

import xarray as xr

import xfts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--file", help="a netCDF file with one long series")
parser.add_argument("--variable", help="its name in the file, if there are several")
args = parser.parse_args()

if args.file:
    data = xr.load_dataset(args.file)
    series = data[args.variable or next(iter(data))]
else:
    table = xfts.datasets.load("elnino")
    months = xr.date_range("1950", periods=table.size, freq="MS")
    series = xr.DataArray(table.values.ravel(), {"time": months}, name="sst", attrs=table.attrs)

# El Nino peaks around December, so a cut in January splits each event over two curves.
for period, name in [("YS", "January"), ("YS-JUL", "July")]:
    # A warming trend would count as a mode of its own.
    result = series.fts.fold(period).fts.anomalies().fts.dimension(rng=0, missing="ignore")
    pvalues = result.pvalue.dropna("mode").values.round(3)
    print(f"Years from {name}: dimension {int(result.dimension)}, p-values {pvalues}")

result.fts.plot().savefig("climate.png")
print("The fit is drawn in climate.png.")
