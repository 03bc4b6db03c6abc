"""The choice, for each test, between the multiplier and refitted replicates."""

from dataclasses import replace
from fractions import Fraction

from xfts._core.inference.multiplier import Multiplier, MultiplierNull
from xfts._core.inference.refit import Coordinates, RefitNull
from xfts._core.inference.schemes import Stream
from xfts._core.inference.sequential import Noise, Shares
from xfts._core.modes.model import Model, ShortModel
from xfts._core.modes.spectrum import span
from xfts._core.settings import Bootstrap


class Tester:
    """All that the tests of one series share, where a replicate needs no pass over the data."""

    def __init__(
        self, model: Model, noise: Noise, bootstrap: Bootstrap, coordinates: Coordinates
    ) -> None:
        short, automatic = isinstance(model, ShortModel), bootstrap.method == "auto"
        self._refits = [
            bootstrap.always_refits or (automatic and short and noise.is_broad(d0))
            for d0 in range(model.settings.n_modes)
        ]
        self._model, self._noise = model, noise
        if any(self._refits):
            self._resamplers = [
                coordinates.resampler(model, spectrum.vectors, bootstrap)
                for spectrum in model.spectra
            ]
        if not all(self._refits):
            self._multiplier = Multiplier(_in_own_span(model), bootstrap.block)

    def null(self, stream: Stream) -> MultiplierNull | RefitNull:
        """Return the null distribution for ``stream.d0`` modes."""
        if self._refits[stream.d0] and isinstance(self._model, ShortModel):
            return RefitNull(self._model, self._resamplers, stream)
        return self._multiplier.null(stream)

    def shares(self, stream: Stream) -> Shares:
        """Return each lag set's share of alpha in the test of ``stream.d0`` modes."""
        shares = tuple(self._model.settings.lag_sets.values())
        # The first lag alone is keen enough to take what blurred modes miss for a further mode.
        if self._refits[stream.d0] and self._noise.swamps(stream.d0):
            return *(Fraction(0) for _ in shares[1:]), Fraction(1)
        return shares


def _in_own_span(model: Model) -> Model:
    """Return the model in the coordinates of its curves' span, if that is much narrower."""
    if not isinstance(model, ShortModel) or not 64 < model.centre.size <= 512:
        return model
    basis = span(model.covariance)[1]
    if 2 * basis.shape[1] > len(basis):
        return model
    return replace(model, curves=model.curves @ basis, mean=model.mean @ basis)
