"""The choice, for each test, between the multiplier and refitted replicates."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from xfts._core.arrays import Array
from xfts._core.inference.multiplier import Multiplier, MultiplierNull
from xfts._core.inference.refit import Coordinates, RefitNull, Resampler
from xfts._core.inference.removal import Candidates
from xfts._core.inference.schemes import Stream
from xfts._core.inference.sequential import Noise, Shares
from xfts._core.modes.kernel import Terms
from xfts._core.modes.model import Model
from xfts._core.modes.short import ShortModel
from xfts._core.modes.spectrum import span
from xfts._core.settings import Bootstrap


@dataclass(frozen=True, eq=False)
class Allowance:
    """What the test allows for anomalies: ``shifts`` (..., lag), and ``inflation`` (..., set)."""

    shifts: list[Array]
    inflation: Array

    @classmethod
    def of(
        cls, model: Model, candidates: Candidates | None, lag_sets: list[Terms] | None = None
    ) -> "Allowance":
        """Find which of the candidates were removed. The lag sets default to the model's."""
        stack, lag_sets = model.variance.shape, lag_sets or model.lag_sets
        if candidates is None:
            shifts = [np.zeros((*stack, len(terms.lags))) for terms in lag_sets]
            return cls(shifts, np.ones((*stack, len(shifts))))
        sketch, blocks = model.sketch, model.blocks
        findings = candidates.find(sketch.reshape(-1, *sketch.shape[-2:]))
        effects = {each: candidates.effects(each, lag_sets, blocks) for each in set(findings)}
        by_set = list(zip(*(effects[finding] for finding in findings), strict=True))
        shifts = [np.reshape([shift for shift, _ in each], (*stack, -1)) for each in by_set]
        inflation = np.transpose([[factor for _, factor in each] for each in by_set])
        return cls(shifts, inflation.reshape(*stack, -1))

    def multipliers(self, model: Model) -> list[Multiplier]:
        """Return the multiplier of each lag set."""
        return [
            Multiplier(model, terms, shifts, left.vectors, model.modes(terms, reverse=True).vectors)
            for terms, shifts, left in zip(model.lag_sets, self.shifts, model.spectra, strict=True)
        ]


class Tester:
    """All that the tests of one series share, where a replicate needs no pass over the data."""

    def __init__(
        self,
        model: Model,
        noise: Noise,
        bootstrap: Bootstrap,
        coordinates: Coordinates,
        allowance: Allowance,
    ) -> None:
        automatic = bootstrap.method == "auto" and isinstance(model, ShortModel)
        self._unblurs = noise.broad & automatic
        self._refits = bootstrap.always_refits | (self._unblurs & noise.swamped)
        self._model, self._noise = model, noise
        self._inflation = allowance.inflation
        self._coordinates, self._bootstrap = coordinates, bootstrap
        if bootstrap.always_refits:
            _ = self._resamplers
        else:
            self._multipliers = allowance.multipliers(_in_own_span(model))

    @cached_property
    def _resamplers(self) -> list[Resampler]:
        return [
            self._coordinates.resampler(self._model, spectrum.vectors, self._bootstrap)
            for spectrum in self._model.spectra
        ]

    def null(self, stream: Stream) -> MultiplierNull | RefitNull:
        """Return the null distribution for ``stream.d0`` modes."""
        d0 = stream.d0
        if self._refits[d0] and isinstance(self._model, ShortModel):
            # In noise this broad, an eigenvalue feels the inflation from both curves of a pair.
            return RefitNull(self._model, self._resamplers, stream, self._inflation**2)
        forms = [each.form(d0, unblur=d0 > 0 and self._unblurs[d0]) for each in self._multipliers]
        return MultiplierNull(np.stack(forms), stream, self._inflation)

    def shares(self, stream: Stream) -> Shares:
        """Return each lag set's share of alpha in the test of ``stream.d0`` modes."""
        shares = tuple(self._model.settings.lag_sets.values())
        # The first lag alone is keen enough to take what blurred modes miss for a further mode.
        if self._refits[stream.d0] and self._noise.swamped[stream.d0]:
            return *(Fraction(0) for _ in shares[1:]), Fraction(1)
        return shares


def _in_own_span(model: Model) -> Model:
    """Return the model in the coordinates of its curves' span, if that is much narrower."""
    if not isinstance(model, ShortModel) or not 64 < model.width <= 512:
        return model
    basis = span(model.covariance)[1]
    if 2 * basis.shape[1] > len(basis):
        return model
    return replace(model, curves=model.curves @ basis, mean=model.mean @ basis)
