"""Pictures of a fit: its eigenvalues, its modes and their scores."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xfts._labelled.common.arguments import whole_number
from xfts._labelled.fits import layout_of
from xfts._plot.axes import along, caption, current, describe, label, one_series

_MOST_MODES = 4


def summary(fit: xr.Dataset, n_modes: int | None = None, *, fig: Figure | None = None) -> Figure:
    """Draw the eigenvalues and the scores above the mean and the eigenfunctions."""
    fit = _loaded(fit, "eigenvalues", "eigenfunctions", "mean_curve", "scores")
    count = _n_panels(fit, n_modes)
    fig = fig or plt.figure(figsize=(11, 6.5), layout="constrained")
    rows = fig.add_gridspec(2, 1)
    top = rows[0].subgridspec(1, 2)
    eigenvalues(fit, fig.add_subplot(top[0]))
    scores(fit, n_modes, fig.add_subplot(top[1]))
    eigenfunctions(fit, n_modes, rows[1].subgridspec(1, count).subplots())
    fig.suptitle(caption(fit))
    return fig


def eigenvalues(fit: xr.Dataset, ax: Any) -> Any:
    """Draw the eigenvalues on a log scale, marked with the test's verdict."""
    fit, ax = _loaded(fit, "eigenvalues"), current(ax)
    modes, values = fit["mode"].values, fit.eigenvalues.where(fit.eigenvalues > 0).values
    ax.plot(modes, values, "-" if "pvalue" in fit else "o-", color="0.7", zorder=1)
    ax.set(xticks=modes[:: -(-modes.size // 15)], xlabel="mode", ylabel=label(fit.eigenvalues))
    if np.isfinite(values).any():
        ax.set_yscale("log")
    ax.set_title("Eigenvalues")
    if "pvalue" not in fit:
        return ax
    pvalues, alpha = fit.pvalue.values, fit.attrs["alpha"]
    verdicts = [
        (f"significant (p ≤ {alpha:g})", pvalues <= alpha, {"color": "C0"}),
        ("not significant", pvalues > alpha, {"color": "C3", "marker": "X"}),
        ("not tested", np.isnan(pvalues), {"facecolor": "white", "edgecolor": "0.5"}),
    ]
    for name, chosen, style in verdicts:
        if chosen.any():
            ax.scatter(modes[chosen], values[chosen], s=55, label=name, **style)
    ax.legend()
    ax.set_title(f"Dimension {'at least ' if fit.capped else ''}{float(fit.dimension):g}")
    return ax


def eigenfunctions(fit: xr.Dataset, n_modes: int | None, ax: Any) -> Any:
    """Draw the mean and the leading modes: on two axes for curves, or as one map each."""
    fit = _loaded(fit, "eigenfunctions", "mean_curve")
    curve, count = layout_of(fit).curve, _n_panels(fit, n_modes)
    if ax is None:
        size = (10, 3.5) if len(curve) == 1 else (3.2 * count, 3.2)
        ax = plt.subplots(1, count, figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if axes.size != count:
        raise ValueError(f"The mean and the modes need {count} axes, but ax= has {axes.size}.")
    mean, shown = fit.mean_curve, fit.isel(mode=slice(_n_shown(fit, n_modes)))
    name = label(mean, fit.attrs.get("variable"))
    titles = [
        f"mode {mode} ({100 * share:.3g}%)"
        for mode, share in zip(shown["mode"].values, shown.explained.values, strict=True)
    ]
    if len(curve) == 1:
        axes[0].plot(*along(mean, curve[0]), color="black")
        axes[0].set(title="Mean", ylabel=name)
        axes[1].axhline(0, color="0.8", lw=0.8)
        for line, title in zip(
            axes[1].plot(*along(shown.eigenfunctions, curve[0])), titles, strict=True
        ):
            line.set_label(title)
        axes[1].set_title("Eigenfunctions")
        axes[1].legend(fontsize="small")
        for each in axes:
            describe(each.xaxis, fit[curve[0]])
        return axes
    maps = [mean, *shown.eigenfunctions.transpose("mode", ...)]
    for index, (each, field) in enumerate(zip(axes, maps, strict=True)):
        bar = {"location": "bottom", "label": "" if index else name}
        field = field.sortby([dim for dim in curve if dim in field.indexes])
        field.plot.pcolormesh(ax=each, center=0 if index else False, cbar_kwargs=bar)
        each.set_title(titles[index - 1] if index else "Mean")
        if index:
            each.set_ylabel("")
    return axes


def scores(fit: xr.Dataset, n_modes: int | None, ax: Any) -> Any:
    """Draw the scores of the leading modes over time."""
    fit, ax = _loaded(fit, "scores"), current(ax)
    (time,), shown = layout_of(fit).time, fit.scores.isel(mode=slice(_n_shown(fit, n_modes)))
    lines = ax.plot(*along(shown, time), lw=1.0 if fit.sizes[time] < 1000 else 0.4)
    ax.legend(lines, [f"mode {m}" for m in shown["mode"].values], ncols=4, fontsize="small")
    ax.set(title="Scores", ylabel=label(shown))
    ax.margins(y=0.15)
    describe(ax.xaxis, fit[time])
    return ax


def _loaded(fit: xr.Dataset, *names: str) -> xr.Dataset:
    """Return the only series, with these variables and the test's verdict in one compute."""
    fit = one_series(fit, layout_of(fit).series)
    wanted = [
        name for name in (*names, "explained", "pvalue", "dimension", "capped") if name in fit
    ]
    return fit.assign(fit[wanted].compute().data_vars)


def _n_shown(fit: xr.Dataset, n_modes: int | None) -> int:
    if n_modes is None:
        found = np.nan_to_num(float(fit.dimension)) if "dimension" in fit else _MOST_MODES
        n_modes = int(np.clip(found, 1, _MOST_MODES))
    return min(whole_number("n_modes", n_modes), fit.sizes["mode"])


def _n_panels(fit: xr.Dataset, n_modes: int | None) -> int:
    curve = layout_of(fit).curve
    if len(curve) > 2:
        raise ValueError(f"A map has two dimensions, not {curve}. Select along the others.")
    return 2 if len(curve) == 1 else 1 + _n_shown(fit, n_modes)
