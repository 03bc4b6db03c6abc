"""The variables of a fit: their shapes, and how each is made from a model."""

from dataclasses import dataclass

import numpy as np

from xfts._chunked.engine.runner import SKIP, Blocks, Ref, Runner, Skip
from xfts._chunked.plan import Plan
from xfts._chunked.series import Series
from xfts._core.arrays import Array, ratio
from xfts._core.inference.relevance import Jackknife, relevance
from xfts._core.modes.model import Model
from xfts._core.modes.spaces import OnPoints
from xfts._core.modes.spectrum import orthonormal, signs_of_peaks
from xfts._core.settings import Bootstrap

Variables = dict[str, Array]


@dataclass(frozen=True)
class Variable:
    """One series' share of a result, and the ``part`` of the analysis that gives it."""

    part: str
    shape: tuple[int, ...] = ()
    dtype: type = np.float64

    def of(self, name: str, part: Variables | Skip, series: Series | Skip) -> Array:
        """Return the variable with a first axis for the series; missing if that was too short."""
        if part is not SKIP:
            return np.asarray(part[name], dtype=self.dtype)[None]
        if series is not SKIP:
            raise RuntimeError(
                f"The step that gives {name!r} was skipped, for a series that was analysed. This "
                "is a fault in xfts: please report it."
            )
        return np.full((1, *self.shape), np.nan if self.dtype is np.float64 else 0, self.dtype)


def blocks_of_groups(
    run: Runner, found: list[Ref[Variables]], table: dict[str, Variable], groups: tuple[int, ...]
) -> dict[str, Blocks]:
    """Take each variable out of the results of groups of series."""
    return {
        name: Blocks(
            [run.call("select", _select, ref.result, name) for ref in found],
            (groups, *((size,) for size in variable.shape)),
            variable.dtype,
        )
        for name, variable in table.items()
    }


def _select(variables: Variables, name: str) -> Array:
    return variables[name]


def survey_table(plan: Plan) -> dict[str, Variable]:
    """Return the variables that come from the first pass."""
    return {
        "weights": Variable("survey", (plan.grid.size,)),
        **dict.fromkeys(
            ["n_filled", "n_absent", "n_outliers", "n_patchy"], Variable("survey", dtype=np.int64)
        ),
        "worst_outlier": Variable("survey", (4,)),
        "patchy": Variable("survey", (plan.grid.size,)),
    }


def fit_table(plan: Plan) -> dict[str, Variable]:
    """Return the variables of a fit."""
    modes, points, bootstrap = plan.settings.n_modes, plan.grid.size, plan.settings.bootstrap
    shares = ["explained", "strength", "variance_share", "persistence"]
    variables = survey_table(plan) | {
        "eigenvalues": Variable("spectrum", (modes,)),
        "eigenvalue_error": Variable("spectrum", (modes,)),
        "eigenfunctions": Variable("functions", (modes, points)),
        "scores": Variable("scores", (plan.n_rows, modes)),
        "mean_curve": Variable("functions", (points,)),
        **dict.fromkeys(shares, Variable("shares", (modes,))),
        "variance_kept": Variable("variance"),
    }
    if plan.settings.standard_errors:
        variables["eigenfunction_se"] = Variable("errors", (modes, points))
        variables["separated"] = Variable("errors", (modes,), np.bool_)
    if bootstrap is None:
        return variables
    count: type = np.float64 if plan.many else np.int64  # Only a float can be missing.
    sets = len(plan.settings.lag_sets)
    if bootstrap.keep_null:
        variables["null_distribution"] = Variable("test", (modes, bootstrap.n_resamples, sets))
    return variables | {
        "dimension": Variable("test", dtype=count),
        "relevant_dimension": Variable("relevance", dtype=count),
        "ratio_dimension": Variable("spectrum", dtype=count),
        **dict.fromkeys(["strength_lower", "strength_upper"], Variable("relevance", (modes,))),
        **dict.fromkeys(["pvalue", "effective_rank"], Variable("test", (modes,))),
        **dict.fromkeys(["capped", "swamped"], Variable("test", dtype=np.bool_)),
        "statistic": Variable("test", (modes, sets)),
        "used_wild": Variable("test", (modes,), np.bool_),
    }


def spectrum(model: Model, errors: Array) -> Variables:
    """Return the eigenvalues, and what follows from them alone."""
    return {
        "eigenvalues": model.spectrum.values,
        "eigenvalue_error": _rounded_up(errors),
        "ratio_dimension": model.spectrum.ratio_dimension,
    }


def _rounded_up(errors: Array) -> Array:
    """Keep one digit of the estimates, and none of those that rounding would decide."""
    unit = 10 ** np.floor(np.log10(errors.clip(min=1e-7)))
    return np.where(errors > 1e-7, np.ceil(errors / unit) * unit, 0.0)


def functions(fit: OnPoints, series: Series) -> Variables:
    """Return the mean and the modes in the data's own units, and the ``signs`` given to those."""
    roots = series.survey.root_weights
    modes = orthonormal(fit.modes, roots > 0)
    modes *= ratio(1.0, roots)[:, None]
    signs = signs_of_peaks(modes)
    modes *= signs
    modes[roots == 0] = np.nan
    mean_curve = series.survey.shift + ratio(fit.mean, roots, default=np.nan)
    return {"eigenfunctions": modes.T, "mean_curve": mean_curve, "signs": signs}


def errors(weighted: Array, jackknife: Jackknife, series: Series) -> Variables:
    """Return the modes' standard errors in the data's own units."""
    errors = ratio(weighted.T, series.survey.root_weights, default=np.nan)
    return {"eigenfunction_se": errors, "separated": jackknife.separated()}


def variance_kept(model: Model, variance: Array) -> Variables:
    """Return the share of the variance that lies in the model's coordinates."""
    lost = variance - model.variance
    exact = lost <= 1e-9 * variance + model.rounding_variance
    return {"variance_kept": np.where(exact, 1.0, 1 - ratio(lost, variance))}


def relevant(model: Model, shares: Variables, test: Variables, bootstrap: Bootstrap) -> Variables:
    """Return the bounds on the strengths, and the relevant dimension."""
    settings = bootstrap.alpha, bootstrap.min_strength
    return relevance(Jackknife.of(model), shares["strength"], test["dimension"], *settings)
