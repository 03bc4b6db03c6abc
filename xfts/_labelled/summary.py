"""``summary``: a result's verdict in words, over a table, and whatever qualifies it."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfts._chunked.series import counted
from xfts._labelled.common import findings
from xfts._labelled.common.request import COUNTS

_COLUMNS = [
    *("variance_share", "persistence", "strength", "strength_lower", "strength_upper"),
    *("pvalue", "separated"),
]
_SHARES = ("variance_share", "strength", "strength_lower", "strength_upper")
_LARGE = (
    "eigenfunctions",
    "eigenfunction_se",
    "mean_curve",
    "weights",
    "scores",
    "null_distribution",
)
_QUALIFIERS = (*COUNTS, "variance_kept")
_OTHERS = {
    "wavelet": ("These are the curves' wavelet coefficients.", list(COUNTS)),
    "forecast": ("These modes and lags weigh most in the forecast.", ["n_modes", "order"]),
    "backtest": ("A skill above 0 beats the naive forecasts.", ["mae", "rmse", "covered", "skill"]),
    "acf": ("A lag carries dynamics if its acf is above the bound.", ["acf", "bound", "pvalue"]),
    "change point": ("A small p-value says that the mean changed.", ["pvalue", "change_time"]),
}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A verdict, notes that qualify it, and a table. It prints as text, or as HTML."""

    _verdict: str
    _notes: list[str]
    _table: pd.DataFrame

    def to_dataframe(self) -> pd.DataFrame:
        """Return the table: a row for each mode, or for many series, for each dimension."""
        return self._table.copy()

    def _shown(self) -> pd.DataFrame:
        forms = dict.fromkeys(_SHARES, "{:.1%}") | {"persistence": "{:.2f}", "pvalue": "{:.3f}"}
        forms |= {name: "{:.0%}" for name in self._table if name.startswith("share in ")}
        shown = self._table.astype(object)
        for name in forms.keys() & set(shown):
            shown[name] = ["" if np.isnan(v) else forms[name].format(v) for v in shown[name]]
        if "strength_lower" in shown:
            shown["strength_lower"] += " - " + shown.pop("strength_upper")
        names = {"variance_share": "variance", "strength_lower": "bounds", "pvalue": "p-value"}
        return shown.rename(columns=names).reset_index()

    def __repr__(self) -> str:
        notes = [textwrap.fill(f"Note: {note}", 88) for note in self._notes]
        table = self._shown().to_string(index=False)
        return "\n\n".join([textwrap.fill(self._verdict, 88), table, *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Note:</b> {html.escape(note)}</p>" for note in self._notes)
        return f"<p>{html.escape(self._verdict)}</p>{self._shown().to_html(index=False)}{notes}"


def summarise(fit: xr.Dataset) -> Summary:
    """Return the summary. Of a lazy fit, this computes the small variables."""
    small = [str(name) for name in fit.data_vars if not str(name).endswith(_LARGE)]
    fit = fit.assign(fit[small].compute().data_vars)
    if "strength" not in fit and "explained" in fit:  # Saved by release 0.1.
        fit = fit.assign(strength=np.sqrt(fit.explained))
    if "mode" not in fit.eigenvalues.dims:
        raise ValueError("This fit has no 'mode' dimension. Select modes with a list: mode=[1].")
    many = fit.eigenvalues.ndim > 1
    verdict, table = _of_many(fit) if many else _of_one(fit)
    return Summary(verdict, _notes(fit, many), table)


def summarise_other(result: xr.Dataset, kind: str) -> Summary:
    """Return the summary of a result that is no fit: its small variables, and any notes."""
    sentence, names = _OTHERS[kind]
    names = [name for name in names if name in result]
    result = result[[*names, *(name for name in _QUALIFIERS if name in result)]].compute()
    shown = result[names].reset_coords(drop=True)
    table = (shown if shown.dims else shown.expand_dims("series")).to_dataframe()
    return Summary(sentence, _notes(result, many=False), table)


def verdicts(fit: xr.Dataset) -> list[str]:
    """Return in a word or two what the test made of each mode."""
    relevant = float(fit.get("relevant_dimension", 0))
    return [
        "relevant" if mode <= relevant
        else "significant" if mode <= fit.dimension
        else "not tested" if np.isnan(pvalue)
        else "not significant"
        for mode, pvalue in zip(fit["mode"].values, fit.pvalue.values, strict=True)
    ]  # fmt: skip


def _of_one(fit: xr.Dataset) -> tuple[str, pd.DataFrame]:
    index = pd.Index(fit["mode"].values, name="mode")
    table = pd.DataFrame({name: fit[name].values for name in _COLUMNS if name in fit}, index)
    if "variable_share" in fit:
        for name in fit["variable"].values:
            table[f"share in {name}"] = fit.variable_share.sel(variable=name).values
    if fit.eigenvalues.isnull().all():
        return "This series has too few curves to be analysed.", table
    if "dimension" not in fit:
        held = _variance_held(fit, index.size, f" The {counted(index.size, 'mode')} shown")
        return (
            f"These modes are not tested: .fts.dimension() says how many carry dynamics.{held}",
            table,
        )
    table["verdict"], dimension = verdicts(fit), int(fit.dimension)
    level = f"at the {100 * fit.attrs['alpha']:g}% level"
    if not dimension:
        return f"No mode carries significant dynamics {level}: the dimension is 0.", table
    text = f"{'At least ' if fit.capped else ''}{counted(dimension, 'mode')} "
    text += f"{'carries' if dimension == 1 else 'carry'} significant dynamics {level}."
    if "relevant_dimension" not in fit:
        return text, table
    relevant, least = int(fit.relevant_dimension), f"{100 * fit.attrs['min_strength']:g}%"
    text += f" {relevant or 'None'} of them {'are' if relevant > 1 else 'is'} relevant, with a "
    text += f"strength surely above {least}."
    return text + _variance_held(fit, relevant, " Together they" if relevant > 1 else " It"), table


def _variance_held(fit: xr.Dataset, count: int, subject: str) -> str:
    if not count or "variance_share" not in fit:
        return ""
    share = float(fit.variance_share[:count].sum())
    return f"{subject} hold{'s' if count == 1 else ''} {share:.1%} of the variance."


def _of_many(fit: xr.Dataset) -> tuple[str, pd.DataFrame]:
    missing = fit.eigenvalues.isnull().all("mode")
    text = f"There are {missing.size:,} series, each analysed alone."
    if missing.any():
        text += f" {int(missing.sum()):,} of them had too few curves."
    if "dimension" not in fit:
        columns = {n: fit[n].median(missing.dims).values for n in _COLUMNS[:3] if n in fit}
        table = pd.DataFrame(columns, pd.Index(fit["mode"].values, name="mode"))
        return f"{text} They are not tested. The table has the medians over the series.", table
    names = [name for name in ("dimension", "relevant_dimension") if name in fit]
    counts = {name: pd.Series(fit[name].values.ravel()).value_counts() for name in names}
    table = pd.DataFrame(counts).sort_index().fillna(0).astype(int)
    table.index = table.index.astype(int).rename("modes")
    if len(table):
        common = " and ".join(f"{n.replace('_', ' ')} is {table[n].idxmax()}" for n in names)
        text += f" The most common {common}. The table counts the series that have each."
    return text, table


def _notes(fit: xr.Dataset, many: bool) -> list[str]:
    def where(flags: Any) -> str:
        return f" in {int(flags.sum()):,} of {flags.size:,} series" if many else ""

    subject, notes = "The data", []
    if "dimension" in fit:
        cap = fit.attrs["max_dimension"]
        capped = fit.relevant_dimension == cap if "relevant_dimension" in fit else fit.capped
        if "relevant_dimension" in fit and capped.any():
            notes.append(findings.capped(cap, where(capped)))
        elif fit.capped.any():
            notes.append(f"The dimension is capped at max_dimension={cap}{where(fit.capped)}.")
        notes.append(findings.swamped(where(fit.swamped)) if fit.swamped.any() else "")
        if (close := _could_flip(fit)).any():
            which = where(close.any("mode")) or f" on mode {int(close.idxmax())}"
            notes.append(
                f"The verdict{which} could flip with the seed: its p-value is within chance of "
                "alpha. A larger n_resamples= settles it."
            )
    if "eigenvalue_error" in fit:
        errors = fit.eigenvalue_error.transpose(..., "mode")
        counts = fit.dimension.transpose(*errors.dims[:-1]).values if "dimension" in fit else 1
        notes.append(findings.unsettled(errors.values, counts))
    if "variance_kept" in fit and (reduced := fit.variance_kept < 0.99).any():
        notes.append(
            f"This is approximate{where(reduced)}: it was found in a subspace that holds "
            f"{float(fit.variance_kept.min()):.1%} of the variance."
        )
    counts = {name: int(fit[name].sum()) if name in fit else 0 for name in COUNTS}
    if (count := counts["n_outliers"]) and fit.attrs.get("outliers") == "mask":
        notes.append(f"{counted(count, 'outlier')} masked (see n_outliers).")
    else:
        notes.append(findings.outliers(subject, count))
    notes.append(findings.holes(subject, counts["n_filled"], counts["n_absent"]))
    notes.append(findings.pattern(counts["n_patchy"]))
    return [note for note in notes if note]


def _could_flip(fit: xr.Dataset) -> xr.DataArray:
    """Flag p-values within two Monte Carlo standard errors of alpha."""
    alpha, share = fit.attrs["alpha"], 0.5 if fit.sizes.get("lag_set", 1) > 1 else 1
    margin = 2 * float(np.sqrt(alpha / (share * fit.attrs["n_resamples"])))
    close: xr.DataArray = abs(fit["pvalue"] - alpha) < margin
    return close
