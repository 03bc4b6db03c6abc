"""Simulate the level and power of the tests, and print the tables of docs/calibration.md."""

import argparse
import os
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xfts
from tests.benchmarks import common
from tests.benchmarks.common import header, real, row
from tests.samples import autoregression, buried, cosines


def simulate(work, runs):
    return common.simulate(partial(with_generator, work), runs)


def with_generator(work, seed):
    return work(np.random.default_rng(seed))


def percent(flags):
    return f"{100 * np.mean(flags):.1f}"


def seasonal(n):
    deviation = 1 + 0.9 * np.sin(2 * np.pi * np.arange(n) / 100)
    return deviation[:, None] / np.sqrt(np.mean(deviation**2))


def less_means(curves, groups, base=slice(None)):
    means = pd.DataFrame(curves.values[base]).groupby(np.asarray(groups)[base]).mean()
    return curves - means.loc[groups].to_numpy()


def less_fit(curves, n_harmonics=0):
    days = (curves.indexes["time"] - curves.indexes["time"][0]).days.to_numpy()
    angles = 2 * np.pi * np.outer(days / 365.25, np.arange(1, n_harmonics + 1))
    terms = np.column_stack([np.ones(days.size), days / 1e3, np.cos(angles), np.sin(angles)])
    return curves - terms @ np.linalg.lstsq(terms, curves.values)[0]


def by_month(curves, base=slice(None)):
    return less_means(curves, curves.indexes["time"].month, base)


RECIPES = {
    "`anomalies()`": lambda c: c.fts.anomalies().drop_attrs(),
    "Monthly means, then a trend": lambda c: less_fit(by_month(c)),
    "Three harmonics and a trend": lambda c: less_fit(c, 3),
    "A 30-year base; by day of year": lambda c: (
        by_month(c, slice(max(len(c) - 480, 0), max(len(c) - 120, 360)))
        if len(c) % 365
        else less_means(c, c.indexes["time"].day_of_year if len(c) > 365 else np.arange(365) % 7)
    ),
}


def on_anomalies(n, white, d, rng):
    curves = xfts.datasets.simulate(n, d, n_points=100, rng=rng)
    curves += white * rng.normal(size=curves.shape)
    curves["time"] = pd.date_range("1961", periods=n, freq="MS" if n % 365 else "D")
    options = {"n_resamples": 199, "max_dimension": d + 1, "rng": rng}
    return [int(recipe(curves).fts.dimension(**options).dimension) for recipe in RECIPES.values()]


def anomalies(runs):
    header("Curves", "White noise", "d", *RECIPES)
    for n, white, d in product((120, 360, 720, 365, 1460), (0, 2), (0, 2)):
        found = simulate(partial(on_anomalies, n, white, d), runs).T
        cells = (f"{percent(each == d)} / {percent(each > d)}" for each in found)
        row(f"{n:,} {'months' if n % 365 else 'days'}", white, d, *cells)


def with_weak_mode(n, strength, varying, rng):
    """Test a strong mode and one of this strength, under the paper's noise and white noise."""
    slopes, lags = np.array([0.8, 0.6]), np.arange(1, 6)[:, None]
    sizes = np.sqrt(np.sum(slopes ** (2 * lags), axis=0))
    variances = 20 * np.array([1, sizes[0] / sizes[1] * strength / np.sqrt(1 - strength**2)])
    scores = np.column_stack([autoregression(rng, n, slope) for slope in slopes])
    noise = xfts.datasets.simulate(n, 0, n_points=48, rng=rng) * 0.5 + rng.normal(size=(n, 48))
    curves = noise * (seasonal(n) if varying else 1) + scores * np.sqrt(variances) @ cosines(48, 2)
    return int(curves.fts.dimension(n_resamples=199, max_dimension=3, rng=rng).relevant_dimension)


def relevance(runs):
    header("n", "Noise variance", "Strength 0.02", "Strength 0.04")
    for n, varying in product((1000, 4000), (False, True)):
        found = (simulate(partial(with_weak_mode, n, s, varying), runs) for s in (0.02, 0.04))
        row(f"{n:,}", "seasonal" if varying else "constant", *(percent(f >= 2) for f in found))


def covered(n, size, rng):
    curves = xfts.datasets.simulate(n, 2, n_points=size, rng=rng) + rng.normal(size=(n, size))
    fit, truth = curves.fts.eigen(n_modes=2, standard_errors=True), cosines(size, 2)
    signs = np.sign(np.sum(fit.eigenfunctions.values * truth, axis=1, keepdims=True))
    inside = (abs(fit.eigenfunctions * signs - truth) <= 1.645 * fit.eigenfunction_se).mean("x")
    return inside.where(fit.separated).values


def errors(runs):
    header("n", "J", "Separated", "Mode 1 covered", "Mode 2 covered")
    for n, size in [(300, 48), (1000, 48), (300, 600), (5000, 48)]:
        found = simulate(partial(covered, n, size), runs // 2)
        shares = (f"{100 * each:.1f}" for each in np.nanmean(found, axis=0))
        row(f"{n:,}", size, percent(~np.isnan(found)), *shares)


def under_noise(n, size, kind, rng):
    curves = buried(n, size, kind, rng)
    return int(curves.fts.dimension(n_resamples=199, max_dimension=3, rng=rng).dimension)


def weak_modes(runs):
    kinds = {"none": 0, "standing": 2, "rotating": 2}
    header("n", "J", "Runs", *kinds)
    for n, size, count in [(4200, 400, runs), (4200, 2000, runs // 10)]:
        found = [simulate(partial(under_noise, n, size, k), count) - d for k, d in kinds.items()]
        row(f"{n:,}", f"{size:,}", count, *(f"{percent(e == 0)} / {percent(e > 0)}" for e in found))


def white_curves(design, rng):
    n = 120 if "120" in design else 360
    curves = xfts.datasets.simulate(n, 0, n_points=400 if "wide" in design else 48, rng=rng)
    curves["time"] = pd.date_range("1961", periods=n, freq="MS")
    if "wide" in design:
        curves += 3 * rng.normal(size=curves.shape)
    if "seasonal" in design:
        curves *= seasonal(n)
    if "stochastic" in design:
        curves *= np.exp(autoregression(rng, n, 0.95) / 2)[:, None]
    return less_fit(by_month(curves)) if "anomalies" in design else curves


def acf_rejections(design, rng):
    found = white_curves(design, rng).fts.acf(rng=rng)
    over = (found.acf > found.bound).values
    return [over.mean(), over[0], over[11], *(found.pvalue.values[[0, 4, 19]] <= 0.05)]


def acf(runs):
    header("Noise", "Over the bound: any one lag", "Lag 1", "Lag 12", "p-value: 1", "5", "20 lags")
    designs = ["constant variance", "seasonal variance", "stochastic variance", "wide"]
    for design in [*designs, "anomalies", "wide anomalies", "wide anomalies, 120 months"]:
        row(design, *map(percent, simulate(partial(acf_rejections, design), runs).T))


def after_shift(design, shifts, at, rng):
    curves = xfts.datasets.simulate(300, design if design in (0, 2, 4) else 0, n_points=48, rng=rng)
    if design == "slope 0.9":
        curves += 2 * np.outer(autoregression(rng, 300, 0.9), cosines(48, 1))
    elif design == "wide":
        curves = xr.DataArray(rng.normal(size=(300, 400)), {"time": curves.time}, curves.dims)
    elif design == "seasonal":
        curves *= seasonal(300)
    found = [(curves + size * (curves.time >= at)).fts.change_point(rng=rng) for size in shifts]
    return [[each.pvalue <= 0.05, abs(each.change_time - at) <= 15] for each in found]


def change_point(runs):
    shifts = 0, 0.5, 1, 3, 100
    header("Design", "Change at", "No shift", *(f"Shift of {size}" for size in shifts[1:]))
    others = [(design, 150) for design in ("slope 0.9", "wide", "seasonal")]
    for design, at in [(0, 150), (2, 150), (2, 60), (4, 150), *others]:
        none, *found = simulate(partial(after_shift, design, shifts, at), runs).transpose(1, 2, 0)
        cells = (f"{percent(rejected)} / {percent(near)}" for rejected, near in found)
        row(f"d = {design}" if design in (0, 2, 4) else design, at, percent(none[0]), *cells)


def real_data(_):
    def table(name):
        frame = pd.read_csv(Path(os.environ["XFTS_TEST_DATA"]) / f"{name}.csv", index_col=0)
        return xr.DataArray(frame.to_numpy(), {"x": frame.columns.astype(float)}, ("time", "x"))

    days, embedded = real("adelaide").demand.fts.fold("D"), xfts.datasets.load
    sets = {f"Adelaide demand, {n} y": days[: 365 * n] for n in (1, 2, 4, 10)} | {
        "German prices": real("prices_de").price.fts.fold("D"),
        "Yield curves": table("ecb_yields"),
        "Fertility": table("australia_fertility"),
        "El Niño": embedded("elnino"),
        "Kaplan field": real("kaplan_sst").sst,
        "ERA5 field": real("era5_uk_t2m").t2m,
    }
    header("Data", "n", "J", "Significant", "Relevant", "Anomalies: significant", "Relevant")
    for name, curves in sets.items():
        options = {"dim": curves.dims[1:], "weights": "area" if "field" in name else None}
        fits = [each.fts.dimension(rng=0, **options) for each in (curves, curves.fts.anomalies())]
        cells = [f[v].item() for f in fits for v in ("dimension", "relevant_dimension")]
        row(name, f"{len(curves):,}", f"{curves[0].size:,}", *cells)


if __name__ == "__main__":
    every = real_data, anomalies, relevance, errors, weak_modes, acf, change_point
    studies = {f.__name__: f for f in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    parser.add_argument("--runs", type=int, default=500)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in args.only:
        studies[name](args.runs)
