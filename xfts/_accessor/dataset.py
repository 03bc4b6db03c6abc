"""The accessor on a result Dataset."""

from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xfts import _plot
from xfts._accessor.dataarray import DataArrayAccessor
from xfts._accessor.shared import Analyses
from xfts._labelled import fits, summary, wavelets
from xfts._labelled.common.arguments import Missing, OutlierRule
from xfts._labelled.common.request import Request
from xfts._labelled.common.storage import kind_of, needs_a_variable


@xr.register_dataset_accessor("fts")
class DatasetAccessor(Analyses[xr.Dataset]):
    """``Dataset.fts``: calls on a wavelet, fit or forecast Dataset, fresh or opened from a file."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    if not TYPE_CHECKING:  # A type checker would take this to allow any name.

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and hasattr(DataArrayAccessor, name):
                raise AttributeError(needs_a_variable(self._dataset, name))
            raise AttributeError(f"Dataset.fts has no attribute {name!r}.")

    def _checked(self, call: str, kind: str) -> xr.Dataset:
        kind_of(self._dataset, call, [kind])
        return self._dataset

    def _fit(self, call: str, request: Request) -> xr.Dataset:
        return wavelets.fit(self._checked(call, "wavelet"), request)

    def summary(self) -> summary.Summary:
        """Say in words what a fit found and how sure that is, over a table of its modes.

        For many series, the table counts them by dimension. Compute a lazy fit first, or this
        reads the data again.

        Returns
        -------
        Summary
            It prints as text, and as HTML in a notebook. ``.to_dataframe()`` gives the table.

        Examples
        --------
        >>> import xfts
        >>> fit = xfts.datasets.simulate(400, 2, rng=0).fts.dimension(max_dimension=3, rng=0)
        >>> fit.fts.summary().to_dataframe().verdict.tolist()
        ['relevant', 'relevant', 'not significant']
        """
        kind_of(self._dataset, "summary", ["fit", "joint fit"])
        return summary.summarise(self._dataset)

    def threshold(
        self,
        value: float | Literal["universal"] = "universal",
        *,
        mode: Literal["hard", "soft"] = "hard",
    ) -> xr.Dataset:
        """Threshold a wavelet Dataset's details. The approximation is left alone.

        Parameters
        ----------
        value : float or "universal"
            The threshold, in the coefficients' units. The universal one is
            ``sigma * sqrt(2 log J)`` for each curve of ``J`` points, with ``sigma`` from the
            median absolute value of its finest details.
        mode : {"hard", "soft"}
            Both set details up to the threshold to zero. ``"soft"`` also shrinks the rest by it.

        Examples
        --------
        >>> import xfts
        >>> curves = xfts.datasets.load("elnino")
        >>> smooth = curves.fts.decompose().fts.threshold(mode="soft").fts.reconstruct()
        >>> smooth.dims
        ('time', 'month')
        """
        return wavelets.threshold(self._checked("threshold", "wavelet"), value, mode)

    def reconstruct(self, n_modes: int | None = None) -> xr.DataArray:
        """Return the curves that a wavelet Dataset or a fit stands for.

        Parameters
        ----------
        n_modes : int, optional
            For a fit, how many modes to add to the mean curve. By default the tested dimension,
            or without a test, all of them.

        Examples
        --------
        >>> import xfts
        >>> curves = xfts.datasets.load("elnino")
        >>> rebuilt = curves.fts.eigen(n_modes=12).fts.reconstruct()
        >>> bool(abs(rebuilt - curves).max() < 1e-9)
        True
        """
        kinds = ["fit", "wavelet"] if n_modes is None else ["fit"]
        if kind_of(self._dataset, "reconstruct", kinds) == "wavelet":
            return wavelets.reconstruct(self._dataset)
        return fits.reconstruct(self._dataset, n_modes)

    def transform(
        self, curves: xr.DataArray, *, missing: Missing = "warn", outliers: OutlierRule = "warn"
    ) -> xr.DataArray:
        """Return the scores of curves, from a fit's mean and eigenfunctions.

        Parameters
        ----------
        curves : DataArray
            Any number of curves on the fit's points, in any order.
        missing, outliers : str
            What to do on finding holes and outliers, as in :meth:`eigen`.

        Examples
        --------
        >>> import xfts
        >>> curves = xfts.datasets.load("elnino")
        >>> fit = curves.sel(time=slice(None, "1999")).fts.eigen(n_modes=2)
        >>> dict(fit.fts.transform(curves.sel(time=slice("2000", None))).sizes)
        {'time': 11, 'mode': 2}
        """
        return fits.transform(self._checked("transform", "fit"), curves, missing, outliers)

    def plot(self, **kwargs: Any) -> Any:
        """Draw a result. This needs the ``plot`` extra.

        - A wavelet Dataset: each coefficient's size over time, by level. Takes ``ax=``, and
          returns the mesh.
        - A fit: the three panels below in one figure, which is returned. Takes ``n_modes=``,
          and ``fig=`` to draw into.
        - A forecast: the curves one after another, with their band. Takes ``ax=``, and returns
          the line.
        """
        kind = kind_of(self._dataset, "plot", ["wavelet", "fit", "forecast"])
        if kind == "fit":
            return _plot.module("fit").summary(self._dataset, **kwargs)
        return getattr(_plot.module("curves"), kind)(self._dataset, **kwargs)

    def plot_eigenvalues(self, *, ax: Any = None) -> Any:
        """Draw a fit's eigenvalues on a log scale, with each test's verdict; return the axes."""
        return _plot.module("fit").eigenvalues(self._checked("plot_eigenvalues", "fit"), ax)

    def plot_eigenfunctions(self, n_modes: int | None = None, *, ax: Any = None) -> Any:
        """Draw a fit's mean and leading eigenfunctions, and return the array of axes.

        Curves take two axes: the mean, then the modes. A field takes one map for each.
        ``n_modes`` defaults to the tested dimension, between one and four.
        """
        fit = self._checked("plot_eigenfunctions", "fit")
        return _plot.module("fit").eigenfunctions(fit, n_modes, ax)

    def plot_scores(self, n_modes: int | None = None, *, ax: Any = None) -> Any:
        """Draw the scores of a fit's leading modes over time, and return the axes."""
        return _plot.module("fit").scores(self._checked("plot_scores", "fit"), n_modes, ax)
