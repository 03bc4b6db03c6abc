"""The functional autocorrelation ``|M_h| / trace(M_0)`` (Kokoszka, Rice and Shang, 2017).

The multiplier gives each lag's null distribution. With the same signs for all lags, the sums of
those are the null distributions of the portmanteau statistics.
"""

import numpy as np

from xfts._core.arrays import Array, ratio
from xfts._core.inference.multiplier import Multiplier, MultiplierNull
from xfts._core.inference.removal import Candidates
from xfts._core.inference.schemes import Stream
from xfts._core.inference.sequential import count_exceeding
from xfts._core.inference.tester import Allowance
from xfts._core.modes.kernel import Kernel, Terms
from xfts._core.modes.model import Model
from xfts._core.settings import Bootstrap


def single_lags(model: Model, length: int) -> list[Terms]:
    """Return each ``M_h``: without holes, the sum over all its pairs divided by ``length``."""
    kernels = [Kernel.plain([lag]) for lag in model.settings.kernel.lags]
    return [k.terms(model.count_pairs(k) * length / (length - k.reach)) for k in kernels]


def squared_norms(model: Model, length: int, variance: float) -> Array:
    """Return each ``|M_h|^2``. Any ``variance`` outside the model's coordinates counts as noise."""
    noise = max(variance**2 - float(model.variance) ** 2, 0.0) / model.size
    return np.array([model.squared_norm(terms) + noise for terms in single_lags(model, length)])


def autocorrelations(
    tested: Model,
    length: int,
    variance: float,
    squares: Array,
    candidates: Candidates | None,
    stream: Stream,
    bootstrap: Bootstrap,
) -> dict[str, Array]:
    """Return ``acf``, ``bound`` and ``pvalue``, for the lag covariances' ``squares``."""
    if variance <= tested.rounding_variance:
        zeros = np.zeros(squares.size)
        return {"acf": zeros, "bound": zeros, "pvalue": np.ones(squares.size)}
    lags, no_modes = single_lags(tested, length), np.empty((tested.width, 0))
    allowance = Allowance.of(tested, candidates, lags)
    forms = [
        Multiplier(tested, terms, shifts, no_modes, no_modes).form(0)
        for terms, shifts in zip(lags, allowance.shifts, strict=True)
    ]
    null = MultiplierNull(np.stack(forms), stream, allowance.inflation)
    sample, count = null.sample(range(bootstrap.n_resamples)), bootstrap.n_resamples + 1
    critical = np.sort(sample, axis=0)[-int(bootstrap.alpha * count + 1e-9)]
    # The statistic allows for centring and for anomalies, and the bound must do the same.
    bound = (critical + squares - null.observed).clip(min=0)
    exceeding = count_exceeding(null.observed.cumsum(), sample.cumsum(axis=1))
    return {
        "acf": ratio(np.sqrt(squares), variance),
        "bound": ratio(np.sqrt(bound), variance),
        "pvalue": (1 + exceeding) / count,
    }
