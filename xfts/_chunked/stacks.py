"""Many small series at once, so that Python's overhead is paid once for a stack of them.

A series joins a stack if it has the stack's present curves and needs nothing but the multiplier.
It gets the result that it would get alone.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from xfts._chunked import variables
from xfts._chunked.engine.runner import SKIP
from xfts._chunked.plan import Plan, Route
from xfts._chunked.replicates import candidates
from xfts._chunked.series import Series, admit, survey_variables
from xfts._chunked.variables import Variables
from xfts._core.arrays import Array
from xfts._core.curves.survey import Counts, Survey, checked_weights
from xfts._core.inference.multiplier import Multiplier, sample_stack
from xfts._core.inference.relevance import Jackknife, relevance, shares
from xfts._core.inference.removal import Candidates
from xfts._core.inference.schemes import Stream
from xfts._core.inference.sequential import Noise, Trial, conclude
from xfts._core.inference.tester import Allowance
from xfts._core.modes.short import ShortModel
from xfts._core.modes.spaces import OnPoints
from xfts._core.modes.sums import most_blocks
from xfts._core.settings import Bootstrap

_MOST_RESAMPLES = 2**12
_STACK_VALUES = 3 * 2**20  # Of block products. More would no longer stay in the processor's cache.


def stack_size(plan: Plan) -> int:
    """Return how many series make a stack, or 0 if each must be analysed alone."""
    settings, bootstrap = plan.settings, plan.settings.bootstrap
    refits = bootstrap is not None and bootstrap.always_refits
    if bootstrap is not None and bootstrap.n_resamples > _MOST_RESAMPLES:
        return 0
    if refits or settings.standard_errors or not plan.short or plan.route is not Route.POINTS:
        return 0
    n_products = most_blocks(plan.n_rows) * len(settings.kernel.lags)
    each = (n_products * plan.width + plan.length) * plan.width
    return max(_STACK_VALUES // each, 1) if plan.width <= 128 else 0


def analyse_stacks(
    data: Array, weights: Array, streams: Array, plan: Plan, alone: Callable[[int], Variables]
) -> Variables:
    """Return the variables of (series, time, point), using ``alone`` where a stack will not do."""
    table = variables.fit_table(plan)
    out: Variables = {name: np.empty((len(data), *v.shape), v.dtype) for name, v in table.items()}
    out["scores"][:] = np.nan
    alike: dict[bytes, list[tuple[int, Series]]] = defaultdict(list)
    left, rule = [], plan.settings.outliers
    for index, (tile, own) in enumerate(zip(data, checked_weights(weights), strict=True)):
        survey = Survey.of(Counts.screened(tile, own, rule), own, rule)
        _put(out, index, survey_variables(survey, plan))
        if (series := admit(survey, plan)) is SKIP:
            for name in out.keys() - variables.survey_table(plan).keys():
                out[name][index] = np.nan if out[name].dtype.kind == "f" else 0
        else:
            alike[survey.present.tobytes()].append((index, series))
    size = stack_size(plan)
    for members in alike.values():
        removable = candidates(members[0][1], plan)
        for start in range(0, len(members), size):
            left += _analyse(members[start : start + size], data, streams, removable, plan, out)
    for index in left:
        _put(out, slice(index, index + 1), alone(index))
    return out


def _put(out: Variables, at: int | slice | list[int], found: Variables) -> None:
    for name in found.keys() & out.keys():
        out[name][at] = found[name]


def _analyse(
    members: list[tuple[int, Series]],
    data: Array,
    streams: Array,
    removable: Candidates | None,
    plan: Plan,
    out: Variables,
) -> list[int]:
    """Fill in one stack's results, and return the series that must be analysed alone."""
    indices, first = [index for index, _ in members], members[0][1]
    curves = [s.survey.clean(data[i], plan.whole.rows, plan.grid, None) for i, s in members]
    rounding = np.array([series.survey.rounding_variance for _, series in members])
    present = first.survey.present
    model = ShortModel.of(plan.settings, rounding, np.stack(curves), plan.whole.positions(present))
    own_shares = shares(model, model.variance)
    _put(out, indices, variables.spectrum(model, model.spectrum.errors) | own_shares)
    _put(out, indices, variables.variance_kept(model, model.variance))
    scores = model.curves @ model.spectrum.vectors
    for place, (index, series) in enumerate(members):
        fit = OnPoints(model.mean[place], model.spectrum.vectors[place])
        functions = variables.functions(fit, series)
        _put(out, index, functions)
        out["scores"][index, present] = scores[place] * functions["signs"]
    if (bootstrap := plan.settings.bootstrap) is None:
        return []

    noise, allowance = Noise.of(model), Allowance.of(model, removable)
    multipliers = allowance.multipliers(model)
    trials = _trials(model, noise, streams[indices], multipliers, allowance.inflation, bootstrap)
    for place, index in enumerate(indices):
        _put(out, index, conclude(trials[place] or [], noise[place], plan.settings, bootstrap))
    jackknife = Jackknife.of_parts(model, multipliers[-1].parts())
    known = own_shares["strength"], out["dimension"][indices]
    _put(out, indices, relevance(jackknife, *known, bootstrap.alpha, bootstrap.min_strength))
    return [index for index, ran in zip(indices, trials, strict=True) if ran is None]


def _trials(
    model: ShortModel,
    noise: Noise,
    streams: Array,
    multipliers: list[Multiplier],
    inflation: Array,
    bootstrap: Bootstrap,
) -> list[list[Trial] | None]:
    """Return each series' tests, or None if it comes to one for which its noise is too broad."""
    alphas = tuple(model.settings.lag_sets.values())
    trials: list[list[Trial]] = [[] for _ in streams]
    flips = np.stack([Stream(bootstrap.seed, int(i)).flips(model.member.shape[1]) for i in streams])
    going, too_broad = np.ones(len(streams), bool), np.zeros(len(streams), bool)
    for d0 in range(model.settings.n_modes):
        going &= model.spectrum.rank > d0
        if d0 and bootstrap.method == "auto":
            too_broad |= going & noise.broad[:, d0]
        if not (going := going & ~too_broad).any():
            break
        # To pick series out copies them, which pays only once most have stopped.
        few = going.mean() < 0.5
        forms = np.stack([each.form(d0, chosen=going if few else ...) for each in multipliers], 1)
        forms = forms if few else forms[going]
        shared = Stream(bootstrap.seed, 0, d0)
        samples = sample_stack(forms, flips[going], shared, bootstrap.n_resamples)
        samples *= inflation[going, :, None]
        tests = zip(np.flatnonzero(going), forms.sum(axis=(2, 3)), samples, strict=True)
        for place, observed, sample in tests:
            trials[place].append(Trial.of(observed, sample.T, alphas, refitted=False))
            going[place] = trials[place][-1].pvalue <= bootstrap.alpha
    return [None if broad else ran for ran, broad in zip(trials, too_broad, strict=True)]
