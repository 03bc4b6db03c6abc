"""Which patterns of the equatorial Pacific's temperature persist from month to month?"""

from importlib.util import find_spec

import xfts

sst = xfts.datasets.load("ostia").sel(lon=slice(160, 280))  # (time, lat, lon)
anomalies = sst.fts.anomalies()
fit = anomalies.fts.dimension(dim=("lat", "lon"), weights="area", max_dimension=4, rng=0)
print(fit.fts.summary())

if find_spec("matplotlib"):
    fit.fts.plot().savefig("quickstart.png")
    print("\nThe fit is drawn in quickstart.png.")
else:
    print("\nInstall the 'plot' extra to see the fit drawn.")
