"""The sequence of tests as steps. A test past the stopping point is skipped, reads and all."""

from dataclasses import dataclass

from xfts._chunked.engine.runner import SKIP, Ref, Skip, results
from xfts._chunked.replicates import Tested, make_replicates
from xfts._chunked.spaces import Space, make_space
from xfts._core.arrays import Array
from xfts._core.inference.multiplier import LONG_BLOCKS
from xfts._core.inference.schemes import Stream
from xfts._core.inference.sequential import Noise, Trial, conclude
from xfts._core.modes.model import Model
from xfts._core.modes.spaces import OnPoints
from xfts._core.modes.spectrum import span
from xfts._core.settings import Bootstrap, Settings


@dataclass(frozen=True)
class Fitted:
    """A series' ``model``, the one that was ``tested``, and the variables of the test, if any."""

    model: Ref[Model]
    on_points: Ref[OnPoints]
    tested: Ref[Model]
    verdict: Ref[dict[str, Array]] | None = None


def fit_and_test(space: Space, bootstrap: Bootstrap, index: int) -> Fitted:
    """Fit and test series ``index``."""
    run, plan, settings = space.run, space.plan, space.plan.settings
    in_blocks = not plan.short and not bootstrap.always_refits
    too_wide = in_blocks and plan.width > plan.block_width
    tested = model = space.model(LONG_BLOCKS if in_blocks and not too_wide else 1)
    if too_wide:
        tested = space.model(
            LONG_BLOCKS, run.call("span", _leading, model.result, plan.block_width)
        )
    on_points = space.on_points(model)
    noise = run.call("noise", Noise.of, tested.result)
    # Thresholding is not linear, so it can add small modes to curves of exactly low rank.
    raw = tested if space.denoise is None else make_space(space.tiles, None).model()
    rank = run.call("rank", _rank, tested.result, raw.result)

    replicates = make_replicates(Tested(space, bootstrap, tested, noise, on_points))
    trials: list[Ref[Trial]] = []
    for d0 in range(settings.n_modes):
        stream, previous = Stream(bootstrap.seed, index, d0), results(trials[-1:])
        proceed = run.call("proceed", _proceed, stream, bootstrap.alpha, rank.result, previous)
        if proceed.skipped:
            break
        trials.append(replicates.trial(proceed))
    verdict = run.always(
        "conclude", _conclude, results(trials), noise.result, rank.result, settings, bootstrap
    )
    return Fitted(model, on_points, tested, verdict)


def _leading(model: Model, width: int) -> Array:
    return span(model.covariance, width)[1]


def _rank(*models: Model) -> int:
    return min(model.spectrum.rank for model in models)


def _proceed(stream: Stream, alpha: float, rank: int, previous: list[Trial]) -> Stream | Skip:
    rejected = all(trial.pvalue <= alpha for trial in previous)
    return stream if stream.d0 < rank and rejected else SKIP


def _conclude(
    trials: list[Trial], noise: Noise | Skip, rank: int, settings: Settings, bootstrap: Bootstrap
) -> dict[str, Array] | Skip:
    ran = [trial for trial in trials if isinstance(trial, Trial)]
    if noise is SKIP or (len(ran) < rank and all(t.pvalue <= bootstrap.alpha for t in ran)):
        return SKIP
    return conclude(ran, noise, settings, bootstrap)
