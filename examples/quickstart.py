"""How many modes drive the sea's temperature off Peru, how do they move, and what comes next?"""

from importlib.util import find_spec

import xfts

years = xfts.datasets.load("elnino")  # One curve of 12 months for each year, 1950-2010
fit = years.fts.dimension(rng=0)
print(fit.fts.summary())
print(fit.fts.oscillations(rng=0).fts.summary())
ahead = years.fts.forecast(2)

if find_spec("matplotlib"):
    ahead.fts.plot(figsize=(8, 3)).figure.savefig("quickstart.png")
    print("\nThe forecast is drawn in quickstart.png.")
else:
    print("\nInstall the 'plot' extra to see the forecast drawn.")
