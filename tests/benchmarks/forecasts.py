"""Backtest the forecast on real and simulated data, and print the tables of docs/forecasting.md.

Needs XFTS_TEST_DATA to name the folder of real data, and statsmodels for the first release.
"""

import argparse
import time
import warnings

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xfts
from tests.benchmarks.common import header, in_process, real, row

# The mean absolute errors of the LEAR and DNN ensembles (Lago, Marcjasz, De Schutter and Weron,
# 2021), from the forecasts that their authors publish.
MARKETS = {
    "Nord Pool": ("prices_np", 1.738, 1.683),
    "Belgium": ("prices_be", 6.140, 5.870),
    "Germany": ("prices_de", 3.609, 3.413),
}


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def loop(curves, origins, steps, options):
    """Return the errors (origin, step, ...) of one call of ``forecast`` each, and the seconds."""
    start = time.perf_counter()
    ahead = [curves[:at].fts.forecast(steps, rng=0, **options).forecast.values for at in origins]
    errors = np.array(ahead) - [curves.values[at : at + steps] for at in origins]
    return errors, time.perf_counter() - start


def prices():
    header("Market", "MAE", "Over LEAR's", "Over DNN's", "Covered", "Skill", "0.1: MAE", "Speed-up")
    for market, (name, lear, dnn) in MARKETS.items():
        days = real(name).fts.fold("D")
        start, size = time.perf_counter(), days.sizes["time"]
        found = days.price.fts.backtest(days.time[-728], inputs=days.drop_vars("price"))
        seconds, mae = time.perf_counter() - start, float(found.mae)
        errors, looped = in_process(loop, days.price, range(size - 728, size), 1, {}, release=True)
        scores = f"{mae:.3f}", f"{mae / lear:.3f}", f"{mae / dnn:.3f}", f"{found.covered:.1%}"
        before = f"{abs(errors).mean():.3f}", f"{looped / seconds:.1f} ({seconds:.1f} s)"
        row(market, *scores, f"{found.skill:.2f}", *before)


def load():
    days = real("adelaide").fts.fold("D")
    demand, start = days.demand, days.time[-365]
    header("Adelaide", "RMSE, MW", "Covered: DJF", "MAM", "JJA", "SON")
    row("Yesterday's curve", f"{rmse(demand.diff('time')[-365:]):.1f}", *[""] * 4)
    runs = {"No inputs": None, "The day's observed temperature": days.temperature}
    for name, inputs in runs.items():
        runs[name] = found = demand.fts.backtest(start, inputs=inputs)
        inside = ((found.lower <= found.observed) & (found.observed <= found.upper)).mean("x")
        seasons = inside.groupby("time.season").mean().sel(season=["DJF", "MAM", "JJA", "SON"])
        row(name, f"{found.rmse:.1f}", *(f"{each:.1%}" for each in seasons.values))
    until_noon = demand.where((demand.time < demand.time[-1]) | (demand.x < 12))
    plain, updated = runs["No inputs"], until_noon.fts.backtest(start, update=True)
    errors = [rmse((each.forecast - demand)[:-1, 24:]) for each in (updated, plain)]
    print(f"\nAfternoon RMSE, updated at noon over not updated: {errors[0] / errors[1]:.2f}")


def simulated():
    header("Series", "Step", "RMSE", "0.1", "Ratio")
    sst = real("kaplan_sst").sst
    cases = {"Kaplan field": ([sst], range(1300, 1900, 3), {"dim": ("lat", "lon")}, (1, 3, 6))}
    for n, d in [(100, 2), (300, 0), (300, 2), (300, 4)]:
        series = [xfts.datasets.simulate(n + 60, d, n_points=48, rng=seed) for seed in range(40)]
        cases[f"`simulate({n}, {d})`"] = series, range(n, n + 60, 6), {}, (1,)
    for name, (series, origins, options, steps) in cases.items():
        ours = np.concatenate([backtested(each, origins, max(steps), options) for each in series])
        theirs = in_process(each_looped, series, origins, max(steps), options, release=True)
        for step in steps:
            new, old = rmse(ours[:, step - 1]), rmse(theirs[:, step - 1])
            row(name, step, f"{new:.3f}", f"{old:.3f}", f"{new / old:.3f}")

    shocks = np.random.default_rng(0).normal(size=24 * 1500)
    hours = {"time": xr.date_range("2001", periods=shocks.size, freq="h")}
    days = xr.DataArray(lfilter([1], [1, -0.95], shocks), hours).fts.fold("D")
    found = days.fts.backtest(days.time[500])
    ratio = rmse((found.forecast - found.observed)[:, 0]) / rmse(shocks[24 * 500 :: 24])
    print(f"\nFolded AR(1), first point, RMSE over the best possible: {ratio:.3f}")


def backtested(curves, origins, steps, options):
    """Return the errors that ``loop`` would, from one backtest."""
    found = curves.fts.backtest(curves.time[origins[0]], max(steps, 2), **options)
    errors, rows = (found.forecast - found.observed).values, np.subtract(origins, origins[0])
    return np.stack([errors[step, rows + step] for step in range(steps)], axis=1)


def each_looped(series, *args):
    return np.concatenate([loop(curves, *args)[0] for curves in series])


if __name__ == "__main__":
    studies = {f.__name__: f for f in (prices, load, simulated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    warnings.simplefilter("ignore", UserWarning)
    for name in parser.parse_args().only:
        studies[name]()
