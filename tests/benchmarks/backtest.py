"""Forecast each of the last 365 days of Adelaide demand from the days before it alone.

Needs XFTS_TEST_DATA to name a folder that holds adelaide.nc.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xfts  # noqa: F401


def backtest(days, origins, n_modes):
    """Return the day-ahead RMSE, and the share of values that the 90% band covers."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Every test")
        ahead = [days[:origin].fts.forecast(1, n_modes=n_modes, rng=0) for origin in origins]
    bands = xr.concat([each[["forecast", "lower", "upper"]] for each in ahead], "time")
    observed = days.sel(time=bands.time)
    covered = (bands.lower <= observed) & (observed <= bands.upper)
    return float(np.sqrt(((bands.forecast - observed) ** 2).mean())), float(covered.mean())


if __name__ == "__main__":
    demand = xr.load_dataset(Path(os.environ["XFTS_TEST_DATA"]) / "adelaide.nc").demand
    days = demand.fts.fold("D")
    print("| Forecast | RMSE, MW | 90% band covers |\n|---|---|---|")
    for name, back in [("Yesterday's curve", 1), ("Last week's curve", 7)]:
        print(f"| {name} | {np.sqrt(((days - days.shift(time=back))[-365:] ** 2).mean()):.0f} | |")
    for name, n_modes in [("`forecast(1)`", None), ("`forecast(1, n_modes=6)`", 6)]:
        error, coverage = backtest(days, range(len(days) - 365, len(days)), n_modes)
        print(f"| {name} | {error:.1f} | {coverage:.1%} |")
