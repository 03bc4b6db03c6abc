"""How many components drive the daily temperature curve at each of New York's airports?"""

from importlib.util import find_spec

import xfts

hourly = xfts.datasets.load("nyc_temperature")  # (station, time), with gaps and clock changes
days = hourly.fts.fold("D")  # (station, time, x): one curve a day
result = days.fts.dimension(rng=0, missing="ignore")

for station in result.station.values:
    one = result.sel(station=station)
    print(
        f"\n{station}: dimension {int(one.dimension)}"
        f"  ({int(one.n_filled)} missing hours filled, {int(one.n_absent)} days left out)"
    )
    print("  mode  eigenvalue    share  p-value")
    for mode in one.pvalue.dropna("mode")["mode"].values:
        row = one.sel(mode=mode)
        verdict = "carries over from day to day" if mode <= one.dimension else "could be noise"
        print(
            f"  {mode:4d}  {float(row.eigenvalues):10.4g}  {float(row.explained):7.3%}"
            f"  {float(row.pvalue):7.3f}  {verdict}"
        )

if find_spec("matplotlib"):
    result.sel(station="JFK").fts.plot().savefig("quickstart.png", dpi=80)
    print("\nThe fit for JFK is drawn in quickstart.png.")
else:
    print("\nInstall the 'plot' extra to see the fit drawn.")
