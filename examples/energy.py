"""Which shapes drive a daily load curve, and what will next week look like?

Without a file, the load is made up from New York's real temperatures and a working week.
To use your own: python energy.py --file load.csv, with time stamps and then the load.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xfts


def made_up_load():
    temperature = xfts.datasets.load("nyc_temperature").sel(station="LGA", drop=True)
    clock = temperature.indexes["time"]
    waking = np.sin(np.pi * (clock.hour.values - 5) / 19).clip(min=0)
    working = (clock.day_of_week < 5) * np.exp(-(((clock.hour.values - 12) / 4) ** 2))
    weather = 90 * (temperature - 18).clip(min=0) + 25 * (12 - temperature).clip(min=0)
    noise = np.random.default_rng(0).normal(scale=30, size=clock.size)
    load = weather + 4000 + 1200 * waking + 900 * working + noise
    return load.rename("load").drop_attrs().assign_attrs(units="MW")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--file", help="a CSV file of local time stamps and loads")
args = parser.parse_args()
if args.file:
    column = pd.read_csv(args.file, index_col=0, parse_dates=True).iloc[:, 0]
    load = xr.DataArray(column, dims="time")
else:
    load = made_up_load()

days = load.fts.fold("D")
past, last_week = days[:-7], days[-7:]
result = past.fts.dimension(lags=7, rng=0, missing="ignore")  # Lag 7 sees the week.
print(result.fts.summary())

ahead = past.fts.forecast(7, missing="ignore")
error = np.sqrt(((ahead.forecast - last_week) ** 2).mean())
covered = ((ahead.lower <= last_week) & (last_week <= ahead.upper)).sum() / last_week.count()
print(f"The last week, forecast: RMSE {error:.0f}, and the 90% band covers {covered:.0%}")

ax = plt.figure(figsize=(10, 4), layout="constrained").add_subplot()
line = ahead.fts.plot(ax=ax)
ax.plot(line.get_xdata(), last_week.values.ravel(), "k.", markersize=3)
ax.figure.savefig("energy.png")
print("The forecast is drawn in energy.png.")
