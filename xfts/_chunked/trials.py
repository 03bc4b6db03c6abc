"""The sequence of tests as steps. A test past the stopping point is skipped, reads and all."""

from typing import Any

import numpy as np

from xfts._chunked.engine.runner import SKIP, Graph, Ref
from xfts._chunked.limits import check_graph
from xfts._chunked.plan import Plan, Route, Stretch
from xfts._chunked.series import Series
from xfts._chunked.spaces import Frame, make_frame, mode_vectors
from xfts._core.arrays import Array
from xfts._core.curves.grid import Grid
from xfts._core.curves.wavelets import MaskedTransform
from xfts._core.inference.multiplier import LONG_BLOCKS, MultiplierNull
from xfts._core.inference.refit import RefitNull, Resampler
from xfts._core.inference.replicates import NullFit, gram_eigenvalue, kernel_eigenvalue
from xfts._core.inference.schemes import Stream
from xfts._core.inference.sequential import Noise, Shares, Trial, conclude
from xfts._core.inference.tester import Tester
from xfts._core.modes.kernel import Terms
from xfts._core.modes.model import Model, ShortModel
from xfts._core.modes.spectrum import span
from xfts._core.modes.sums import LagSums
from xfts._core.settings import Settings


def fit_and_test(frame: Frame, index: int) -> tuple[Ref, Ref, Ref, Ref]:
    """Return series ``index``'s model, its lift, the model that was tested, and the verdict."""
    run, plan, settings = frame.run, frame.plan, frame.plan.settings
    bootstrap = settings.bootstrap
    assert bootstrap is not None
    in_blocks = not plan.short and not bootstrap.always_refits
    too_wide = in_blocks and plan.width > plan.block_width
    tested = model = frame.model(LONG_BLOCKS if in_blocks and not too_wide else 1)
    if too_wide:
        tested = frame.model(LONG_BLOCKS, run.call("span", _leading, model, plan.block_width))
    lifted = frame.lift(model)
    noise = run.call("noise", Noise.of, tested)
    # Thresholding is not linear, so it can add small modes to curves of exactly low rank.
    raw = tested if frame.denoise is None else make_frame(frame.tiles, None).model()
    rank = run.call("rank", _rank, tested, raw)

    kind = _InOneTask if not plan.replicate_values else _ByBand if plan.short else _ByStretch
    replicates = kind(frame, tested, noise, lifted)
    trials: list[Ref] = []
    for d0 in range(settings.n_modes):
        stream = Stream(bootstrap.seed, index, d0)
        proceed = run.call("proceed", _proceed, stream, bootstrap.alpha, rank, *trials[-1:])
        if proceed is SKIP:
            break
        trials.append(replicates.trial(proceed))
    verdict = run.call("conclude", _conclude, trials, noise, settings, always=True)
    return model, lifted, tested, verdict


class _InOneTask:
    """Replicates that need only what the model holds."""

    def __init__(self, frame: Frame, model: Ref, noise: Ref, lifted: Ref) -> None:
        self._frame = frame
        self._tester = frame.run.call("prepare-tests", Tester, model, noise, _aid(frame, lifted))

    def trial(self, stream: Ref) -> Ref:
        run, plan = self._frame.run, self._frame.plan
        null = run.call("null-hypothesis", Tester.null, self._tester, stream)
        batches = [run.call("replicates", _sample, null, batch) for batch in plan.batches]
        shares = run.call("null-hypothesis", Tester.shares, self._tester, stream)
        return run.call("pvalue", _judge, null, batches, shares)


class _WithPasses:
    """Replicates that are built a tile at a time, in one pass over the data for each batch."""

    def __init__(self, frame: Frame, model: Ref) -> None:
        self._frame, self._model = frame, model
        if isinstance(frame.run, Graph):
            passes = frame.plan.settings.n_modes * len(frame.plan.batches)
            check_graph(
                len(frame.run.tasks) + 2 * passes * frame.tiles.source.n_tasks,
                "Each batch of replicates reads the data again. Use method='auto', a larger "
                "batch_size=, or a smaller n_resamples= or max_dimension=.",
            )

    def trial(self, stream: Ref) -> Ref:
        run, batches = self._frame.run, self._frame.plan.batches
        samples = [self._sample(stream, batch) for batch in batches]
        return run.call("pvalue", _judge_eigenvalue, self._model, stream, samples)

    def _sample(self, stream: Ref, batch: range) -> Ref:
        raise NotImplementedError


class _ByStretch(_WithPasses):
    """A long series: each stretch draws from its own residuals, and sums lag products."""

    def __init__(self, frame: Frame, model: Ref, _: Ref, lifted: Ref) -> None:
        super().__init__(frame, model)
        self._recipe = frame.run.call("prepare-tests", _recipe, model, _aid(frame, lifted))

    def _sample(self, stream: Ref, batch: range) -> Ref:
        frame, run = self._frame, self._frame.run
        parts = frame.scan(
            "replicates", _stretch_summary, self._recipe, stream, batch, after=stream
        )
        sums = run.total("replicates-sum", parts)
        return run.call("replicate-eigenvalues", _from_summary, sums, self._model, stream)


class _ByBand(_WithPasses):
    """A wide wavestrap: each band draws its own coefficients, and sums Gram matrices."""

    def __init__(self, frame: Frame, model: Ref, _: Ref, lifted: Ref) -> None:
        super().__init__(frame, model)
        self._scores = frame.run.call("scores", _held_scores, model)
        self._modes = frame.bands(frame.run.item(lifted, 1))

    def _sample(self, stream: Ref, batch: range) -> Ref:
        tiles, run = self._frame.tiles, self._frame.run

        def args(_: int, b: int) -> tuple[Any, ...]:
            return tiles.series, tiles.plan.bands[b], self._scores, self._modes[b], stream, batch

        (parts,) = tiles.scan("replicates", _band_grams, args, None, stream)
        grams = run.total("replicates-sum", parts)
        return run.call("replicate-eigenvalues", _from_grams, grams, self._model, stream)


def _aid(frame: Frame, lifted: Ref) -> Ref:
    """Return what the scheme's resampler needs from the curves' points, if anything."""
    run, plan, series = frame.run, frame.plan, frame.tiles.series
    assert plan.settings.bootstrap is not None
    if plan.wavestraps:
        assert plan.route is Route.POINTS
        return run.call("prepare-tests", _transform, series, plan.grid)
    if not plan.settings.bootstrap.scheme.thresholds_modes:
        return None
    functions = run.item(lifted, 1)
    return frame.express(run.call("threshold-modes", _denoise, series, functions, plan))


def _transform(series: Series, band: Grid) -> MaskedTransform:
    return series.survey.transform(band, series.settings.wavelet)


def _denoise(series: Series, functions: Array, plan: Plan) -> Array:
    return np.vstack([_transform(series, b).denoise(functions[b.points].T).T for b in plan.bands])


def _leading(model: Model, width: int) -> Array:
    return span(model.covariance, width)[1]


def _rank(*models: Model) -> int:
    return min(model.spectrum.rank for model in models)


def _proceed(stream: Stream, alpha: float, rank: int, previous: Trial | None = None) -> Any:
    return stream if stream.d0 < rank and (previous is None or previous.pvalue <= alpha) else SKIP


def _sample(null: MultiplierNull | RefitNull, batch: range) -> Array:
    return null.sample(batch)


def _judge(null: MultiplierNull | RefitNull, batches: list[Array], shares: Shares) -> Trial:
    return Trial.of(null.observed, np.concatenate(batches), shares, refitted=null.refitted)


def _judge_eigenvalue(model: Model, stream: Stream, batches: list[Array]) -> Trial:
    observed, shares = model.spectrum.values[[stream.d0]], tuple(model.settings.lag_sets.values())
    return Trial.of(observed, np.concatenate(batches)[:, None], shares, refitted=True)


def _conclude(trials: list[Any], noise: Any, settings: Settings) -> Any:
    if noise is SKIP:
        return SKIP
    return conclude([trial for trial in trials if trial is not SKIP], noise, settings)


def _recipe(model: Model, aid: Array | MaskedTransform | None) -> tuple[Resampler, Array]:
    return Resampler.of(model, mode_vectors(model), aid), model.centre


def _stretch_summary(
    curves: Array,
    series: Series,
    stretch: Stretch,
    prepared: tuple[Resampler, Array],
    stream: Stream,
    batch: range,
) -> LagSums:
    resampler, centre = prepared
    stream = Stream(stream.seed, stream.series, stream.d0, stretch.index)
    return resampler.lag_sums(curves - centre, series.times(stretch), stream, batch)


def _from_summary(sums: LagSums, model: Model, stream: Stream) -> Array:
    return kernel_eigenvalue(sums.pooled(), _all_terms(model), stream.d0)


def _held_scores(model: ShortModel) -> Array:
    scores: Array = model.curves @ model.spectrum.vectors
    return scores


def _band_grams(
    curves: Array,
    series: Series,
    band: Grid,
    scores: Array,
    modes: Array,
    stream: Stream,
    batch: range,
) -> Array:
    resampler = Resampler.in_coefficients(series.settings, modes, _transform(series, band))
    split = NullFit.of(
        resampler.encode(curves), scores[:, : stream.d0], resampler.modes[: stream.d0]
    )
    return resampler.grams(split, band.start, stream, batch)


def _from_grams(grams: Array, model: ShortModel, stream: Stream) -> Array:
    terms = _all_terms(model)
    return np.array([gram_eigenvalue(gram, terms, model.positions, stream.d0) for gram in grams])


def _all_terms(model: Model) -> Terms:
    return model.lag_sets[-1]
