"""Backtest the forecast on real and simulated data, and print the tables of docs/forecasting.md.

Needs XFTS_TEST_DATA to name the folder of real data.
"""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xfts
from tests.benchmarks.common import header, main, real, row

# The mean absolute errors of the LEAR and DNN ensembles (Lago, Marcjasz, De Schutter and Weron,
# 2021), from the forecasts that their authors publish.
MARKETS = {
    "Nord Pool": ("prices_np", 1.738, 1.683),
    "Belgium": ("prices_be", 6.140, 5.870),
    "Germany": ("prices_de", 3.609, 3.413),
}
# The MAE, Winkler score and pinball loss of untuned quantile models in LightGBM 4.7.
LIGHTGBM = {"Wind": (0.1099, 0.624, 0.0430), "Homes": (0.708, 4.19, 0.278)}
LAW = {"quantiles": np.arange(1, 20) / 20, "n_scenarios": 200, "rng": 0}


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def inside(found):
    return (found.lower <= found.observed) & (found.observed <= found.upper)


def law(found):
    """Return the band's coverage, the worst quantile's miss, and those of the totals and peaks."""
    below = (found.observed <= found.quantiles).mean(["time", "x"])
    cells = [f"{found.covered:.1%}", f"{100 * abs(below - found['quantile']).max():.1f}"]
    for reduce in (xr.DataArray.sum, xr.DataArray.max):
        low, high = reduce(found.scenarios, "x").quantile([0.05, 0.95], "scenario")
        observed = reduce(found.observed, "x")
        cells.append(f"{((low <= observed) & (observed <= high)).mean():.1%}")
    return cells


def prices():
    header("Market", "MAE", "Over LEAR's", "Over DNN's", "Band", "Worst quantile", "Total", "Peak")
    for market, (name, *peers) in MARKETS.items():
        days = real(name).fts.fold("D")
        found = days.price.fts.backtest(days.time[-728], inputs=days.drop_vars("price"), **LAW)
        row(market, *(f"{found.mae / each:.3f}" for each in (1, *peers)), *law(found))


def load():
    days = real("adelaide").fts.fold("D")
    demand, start = days.demand, days.time[-730]
    highs = days.temperature.max(["station", "x"]).sel(time=slice(start, None))
    header("Adelaide", "RMSE, MW", "Band", "Worst quantile", "Total", "Peak", "Band, hottest days")
    row("Yesterday's curve", f"{rmse(demand.diff('time')[-730:]):.1f}", *[""] * 5)
    runs = {"No inputs": None, "Given the day's temperature": days.temperature}
    for name, inputs in runs.items():
        runs[name] = found = demand.fts.backtest(start, inputs=inputs, **LAW)
        hot = inside(found)[highs >= highs.quantile(0.95)].mean()
        row(name, f"{found.rmse:.1f}", *law(found), f"{hot:.1%}")

    until_noon = demand.where((demand.time < demand.time[-1]) | (demand.x < 12))
    plain, updated = runs["No inputs"], until_noon.fts.backtest(start, update=True)
    errors = [rmse((each.forecast - demand)[:-1, 24:]) for each in (updated, plain)]
    print(f"\nAfternoon RMSE, updated at noon over not updated: {errors[0] / errors[1]:.2f}")


def wind_and_homes():
    days, deciles = real("wind").fts.fold("D"), np.arange(1, 10) / 10
    speeds = {f"speed{h}": np.hypot(days[f"u{h}"], days[f"v{h}"]) for h in (10, 100)}
    weather, homes = days[["u100", "v100"]].assign(speeds), real("homes")["load"].fts.fold("D")
    runs = {
        "Wind": days.power.fts.backtest("2013", inputs=weather, limits=(0, 1), quantiles=deciles),
        "Homes": homes.fts.backtest("2018-12-03", limits=(0, None), quantiles=deciles),
    }
    header("Data", "MAE", "Winkler score", "Pinball loss", "Band")
    for name, found in runs.items():
        beyond = abs(found.observed - found.observed.clip(found.lower, found.upper))
        winkler = found.upper - found.lower + 20 * beyond
        scores = (float(each.mean()) for each in (found.mae, winkler, found.pinball))
        pairs = zip(scores, LIGHTGBM[name], strict=True)
        row(name, *(f"{a:.3g} ({a / b:.3f})" for a, b in pairs), f"{found.covered.mean():.1%}")


def fields_and_simulations():
    header("Kaplan field: months ahead", "RMSE", "The last field's", "The mean field's", "Band")
    sst = real("kaplan_sst").sst
    found = sst.fts.backtest(sst.time[1300], 6, dim=("lat", "lon"))
    for step in (1, 3, 6):
        rules = sst.shift(time=step), sst[:1300].mean("time")
        own = found.sel(horizon=step)
        errors = own.rmse, *(rmse((sst - each)[1300:]) for each in rules)
        row(step, *(f"{each:.3f}" for each in errors), f"{own.covered:.1%}")

    header("Series", "RMSE", "The last curve's", "The mean curve's", "Band")
    for n, d in [(100, 2), (300, 0), (300, 2), (300, 4)]:
        series = [xfts.datasets.simulate(n + 60, d, n_points=48, rng=seed) for seed in range(40)]
        curves = xr.concat(series, "run")
        found, rules = curves.fts.backtest(n), [curves.shift(time=1), curves[:, :n].mean("time")]
        errors = (rmse(found.observed - each) for each in (found.forecast, *rules))
        row(f"`simulate({n}, {d})`", *(f"{e:.3f}" for e in errors), f"{found.covered.mean():.1%}")

    shocks = np.random.default_rng(0).normal(size=24 * 1500)
    hours = {"time": xr.date_range("2001", periods=shocks.size, freq="h")}
    days = xr.DataArray(lfilter([1], [1, -0.95], shocks), hours).fts.fold("D")
    found = days.fts.backtest(days.time[500])
    ratio = rmse((found.forecast - found.observed)[:, 0]) / rmse(shocks[24 * 500 :: 24])
    print(f"\nFolded AR(1), first point, RMSE over the best possible: {ratio:.3f}")
    drawn = days.fts.forecast(3, n_scenarios=2000, rng=0).scenarios.values.reshape(2000, -1)
    fading = np.tril(0.95 ** np.subtract.outer(range(72), range(72)))
    fading /= np.linalg.norm(fading, axis=1, keepdims=True)
    misses = abs(np.corrcoef(drawn.T) - fading @ fading.T)
    print(
        f"Its scenarios' correlations miss by {misses.mean():.3f}, and at most {misses.max():.3f}"
    )


if __name__ == "__main__":
    main(__doc__, prices, load, wind_and_homes, fields_and_simulations)
