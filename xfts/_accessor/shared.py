"""The calls that curves and their wavelet coefficients have in common."""

from collections.abc import Hashable

import xarray as xr

from xfts._labelled.analysis import Request
from xfts._labelled.common.arguments import Lags, Missing, Seed, TestOptions, Window
from xfts._labelled.common.layout import DimLike


class Analyses:
    """``eigen`` and ``dimension``, for anything that can turn a request into a fit."""

    def _fit(self, call: str, request: Request) -> xr.Dataset:
        raise NotImplementedError

    def eigen(
        self,
        lags: Lags = None,
        *,
        n_modes: int = 10,
        aggregate: Window | None = None,
        time: Hashable | None = None,
        dim: DimLike = None,
        weights: xr.DataArray | None = None,
        missing: Missing = "warn",
        progress: bool = False,
    ) -> xr.Dataset:
        """Find the modes that carry the curves' dynamics.

        They are the eigenfunctions of ``D = sum_k M_k M_k'``, where ``M_k`` is the covariance of
        curves ``k`` steps apart (Bathia, Yao and Ziegelmann, 2010). Noise that is uncorrelated
        in time does not enter ``D``, however strong it is.

        Parameters
        ----------
        lags : int or iterable of int, optional
            An integer ``p`` for lags 1 to ``p``, or the lags themselves. The default is 5. For
            curves from ``aggregate(window)``, the default lags start at ``len(window)``.
        n_modes : int
            How many modes to return. There are fewer if the data has fewer points or curves.
        aggregate : sequence of float, optional
            A window of weights, newest curve first. The kernel is then that of the aggregated
            curves, which needs ``lags >= 2 * len(aggregate) - 1``.
        time : str, optional
            The time dimension. By default the one named ``time``, else the only one with dates.
        dim : str or tuple of str, optional
            The curve's dimension, or several for a field. By default ``x``, else the only other
            one. Any remaining dimensions are separate series, each analysed alone.
        weights : DataArray, optional
            Quadrature weights, such as the cosine of latitude. They replace the default, which
            is the cell widths. A wavelet Dataset has its own ``time``, ``dim`` and ``weights``.
        missing : {"warn", "raise", "ignore"}
            What to do on finding filled points or absent curves. Lazy results never warn.
        progress : bool
            Show a progress bar for in-memory data. For lazy data, use dask's own.

        Returns
        -------
        Dataset
            A fit: ``eigenvalues``, ``eigenfunctions``, ``scores``, ``mean_curve``, ``weights``,
            ``explained``, ``variance_kept``, ``n_filled`` and ``n_absent``. It is lazy if the
            data is.

        Examples
        --------
        >>> import xfts
        >>> fit = xfts.datasets.load("elnino").fts.eigen(n_modes=3)
        >>> fit.eigenvalues.values.round(4)
        array([0.1618, 0.0317, 0.0079])
        """
        request = Request(
            lags=lags,
            n_modes=n_modes,
            aggregate=aggregate,
            time=time,
            dim=dim,
            weights=weights,
            missing=missing,
            progress=progress,
        )
        return self._fit("eigen", request)

    def dimension(
        self,
        lags: Lags = None,
        *,
        method: str = "auto",
        alpha: float = 0.05,
        n_resamples: int = 999,
        max_dimension: int = 10,
        aggregate: Window | None = None,
        rng: Seed = None,
        time: Hashable | None = None,
        dim: DimLike = None,
        weights: xr.DataArray | None = None,
        missing: Missing = "warn",
        batch_size: int | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Test how many modes carry the curves' dynamics.

        The hypothesis that there are only ``d0`` modes is tested for ``d0 = 0, 1, ...`` until it
        is not rejected. The arguments that are not listed here are those of :meth:`eigen`.

        Parameters
        ----------
        method : str
            ``"auto"`` chooses between ``"multiplier"`` and ``"wild"`` for each test; all three
            allow the noise's variance to change over time. The four bootstraps of Fonseca and
            Pinheiro are ``"ordinary"``, ``"thresholded"``, ``"thresholded_residual"`` and
            ``"wavestrap"``. To choose their wavelet, call this on ``decompose(wavelet)``.
        alpha : float
            A test rejects when its p-value is at most this.
        n_resamples : int
            The number of replicates in each test.
        max_dimension : int
            The number of tests after which to stop, and the number of modes returned.
        rng : int or numpy.random.Generator, optional
            The source of the random draws. The attribute ``seed`` repeats the result.
        batch_size : int, optional
            The number of replicates in one task. It does not change the p-values.

        Returns
        -------
        Dataset
            A fit, plus ``dimension``, ``pvalue``, ``capped``, ``swamped``, ``ratio_dimension``,
            ``statistic``, ``null_distribution`` and ``effective_rank``, and for ``"auto"``,
            ``used_wild``. It is lazy if the data is.

        Warns
        -----
        UserWarning
            If an in-memory result is ``capped`` (every test rejected) or ``swamped`` (the noise
            is so strong that the dimension may well be wrong).

        Examples
        --------
        >>> import xfts
        >>> curves = xfts.datasets.simulate(400, 3, rng=0)
        >>> result = curves.fts.dimension(rng=0)
        >>> int(result.dimension)
        3
        """
        test = TestOptions(method, alpha, n_resamples, max_dimension, rng, batch_size)
        request = Request(
            lags=lags,
            aggregate=aggregate,
            time=time,
            dim=dim,
            weights=weights,
            missing=missing,
            progress=progress,
            test=test,
        )
        return self._fit("dimension", request)
