"""Orthonormal coordinates for a series' curves, and the way back from them to its points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xfts._chunked.engine.runner import Ref
from xfts._chunked.plan import Route, Stretch
from xfts._chunked.series import Series, Tiles
from xfts._core.arrays import Array, ratio
from xfts._core.curves.grid import Grid
from xfts._core.curves.wavelets import Wavelet
from xfts._core.modes.model import LongModel, Model, ShortModel
from xfts._core.modes.spectrum import span, whitener
from xfts._core.modes.sums import LagSums, lag_sums


class Frame:
    """The curves in their own weighted points. Subclasses use fewer coordinates."""

    def __init__(self, tiles: Tiles, denoise: Wavelet | None) -> None:
        self.tiles, self.denoise = tiles, denoise
        self.run, self.plan = tiles.run, tiles.plan
        self._coordinates: list[Ref] | None = None

    def scan(
        self,
        name: str,
        step: Callable[..., Any],
        *args: Any,
        after: Ref = None,
    ) -> list[Ref]:
        """Run ``step(coordinates, series, stretch, *args)`` on each stretch."""
        places = [(self.tiles.series, stretch, *args) for stretch in self.plan.stretches]
        if self._coordinates is None:
            grid = self.tiles.scan(name, step, lambda s, _: places[s], self.denoise, after)
            return [row[0] for row in grid]
        pairs = zip(self._coordinates, places, strict=True)
        return [self.run.call(name, step, curves, *place) for curves, place in pairs]

    def model(self, n_blocks: int = 1, basis: Ref = None) -> Ref:
        """Fit the series. A long one keeps ``n_blocks`` sets of lag products, in ``basis``."""
        run = self.run
        if self.plan.short:
            return self.scan("eigenanalysis", _held_model)[0]
        parts = self.scan("lag-products", _summarise, n_blocks, basis, after=basis)
        sums, squares = (
            run.total("lag-products-sum", [run.item(part, i) for part in parts]) for i in (0, 1)
        )
        return run.call("eigenanalysis", _streamed_model, self.tiles.series, sums, squares)

    def lift(self, model: Ref) -> Ref:
        """Return the mean (point,), the modes (point, mode) and the curves' whole variance."""
        return self.run.call("eigenfunctions", _as_points, model)

    def express(self, functions: Ref) -> Ref:
        """Return the coordinates of (point, mode), with more rows for any part outside them."""
        return functions

    def _times(self, parts: list[Ref], after: Ref) -> list[Ref]:
        """Multiply the curves by a matrix that is given by band; return it by stretch."""
        grid = self.tiles.scan("project", np.matmul, lambda _, b: (parts[b],), self.denoise, after)
        return [self.run.total("project-sum", row) for row in grid]

    def _transposed(self, parts: list[Ref], after: Ref) -> list[Ref]:
        """Multiply their transpose by one given by stretch; return ``_back_project`` by band."""
        name = "back-project"
        grid = self.tiles.scan(name, _back_project, lambda s, _: (parts[s],), self.denoise, after)
        return [self.run.total(f"{name}-sum", list(band)) for band in zip(*grid, strict=True)]

    def bands(self, functions: Ref) -> list[Ref]:
        """Cut (point, mode) into its bands."""
        return [self.run.item(functions, band.points) for band in self.plan.bands]


class GramFrame(Frame):
    """Wide curves in their own span, which their Gram matrix gives exactly."""

    def __init__(self, tiles: Tiles, denoise: Wavelet | None) -> None:
        super().__init__(tiles, denoise)
        (grams,) = tiles.scan("gram-matrix", _gram, lambda *_: (), denoise)
        gram = self.run.total("gram-matrix-sum", grams)
        self._coordinates = [self.run.call("span", _own_span, gram)]

    def lift(self, model: Ref) -> Ref:
        mixture = self.run.call("eigenfunctions", _mixture_of_curves, model)
        parts = self._transposed([mixture], mixture)
        return self.run.call("eigenfunctions", _join_bands, parts, self.tiles.series)

    def express(self, functions: Ref) -> Ref:
        assert self._coordinates is not None
        (products,) = self._times(self.bands(functions), functions)
        inside = self.run.call("project", _in_span, self._coordinates[0], products)
        return self.run.call("project", _extend, inside, functions)


class SketchFrame(Frame):
    """Long and wide curves in a leading subspace, from two randomised power steps."""

    def __init__(self, tiles: Tiles, denoise: Wavelet | None) -> None:
        super().__init__(tiles, denoise)
        run, rank = self.run, self.plan.sketch_rank
        basis = [run.call("sketch", _probe, tiles.series, band, rank) for band in self.plan.bands]
        ready = tiles.series
        for _ in range(2):
            self._back = self._transposed(*self._orthonormal(self._times(basis, ready)))
            basis, ready = self._orthonormal([run.item(p, np.s_[:, :-2]) for p in self._back])
        self._basis, self._coordinates = basis, self._times(basis, ready)

    def _orthonormal(self, parts: list[Ref]) -> tuple[list[Ref], Ref]:
        """Return the parts of an orthonormal basis of the stacked parts, and their transform."""
        run = self.run
        products = run.total("sketch-sum", [run.call("sketch", _inner, p, p) for p in parts])
        transform = run.call("sketch", whitener, products)
        return [run.call("sketch", np.matmul, part, transform) for part in parts], transform

    def lift(self, model: Ref) -> Ref:
        run = self.run
        vectors = run.call("eigenfunctions", mode_vectors, model)
        parts = [
            run.call("eigenfunctions", _from_basis, basis, vectors, run.item(back, np.s_[:, -2:]))
            for basis, back in zip(self._basis, self._back, strict=True)
        ]
        return run.call("eigenfunctions", _join_bands, parts, self.tiles.series)

    def express(self, functions: Ref) -> Ref:
        run, pairs = self.run, zip(self._basis, self.bands(functions), strict=True)
        inside = run.total("project-sum", [run.call("project", _inner, *pair) for pair in pairs])
        return run.call("project", _extend, inside, functions)


def make_frame(tiles: Tiles, denoise: Wavelet | None) -> Frame:
    """Return the frame that the plan calls for."""
    kinds = {Route.POINTS: Frame, Route.GRAM: GramFrame, Route.SKETCH: SketchFrame}
    return kinds[tiles.plan.route](tiles, denoise)


def mode_vectors(model: Model) -> Array:
    """Return the model's eigenvectors."""
    return model.spectrum.vectors


def _fitted(model: Model) -> Model:
    """Fit the model here, so that the steps which receive a copy of it do not each do so."""
    _ = model.spectra
    return model


def _held_model(curves: Array, series: Series, stretch: Stretch) -> Model:
    mean, survey = curves.mean(axis=0), series.survey
    # With no holes the survey has already centred them, and a copy would cost time and memory.
    if len(curves) * (mean @ mean) > 1e-28 * np.vdot(curves, curves):
        curves = curves - mean
    common = series.settings, survey.rounding_variance
    return _fitted(ShortModel(*common, curves, mean, stretch.positions(survey.present)))


def _summarise(
    curves: Array, series: Series, stretch: Stretch, n_blocks: int, basis: Array | None
) -> tuple[LagSums, Array]:
    curves = curves if basis is None else curves @ basis
    times = series.times(stretch, n_blocks)
    columns = curves if series.settings.bootstrap else curves.reshape(-1, 1)
    return lag_sums(curves, times, series.settings.kernel.lags), _inner(columns, columns)


def _streamed_model(series: Series, sums: LagSums, squares: Array) -> Model:
    rounding = series.survey.rounding_variance
    return _fitted(LongModel(series.settings, rounding, sums, squares))


def _inner(left: Array, right: Array) -> Array:
    product: Array = left.T @ right
    return product


def _as_points(model: Model) -> tuple[Array, Array, float]:
    return model.centre, model.spectrum.vectors, model.variance


def _gram(curves: Array) -> Array:
    return _inner(curves.T, curves.T)


def _own_span(gram: Array) -> Array:
    means = gram.mean(axis=0)
    values, vectors = span(gram - means - means[:, None] + means.mean())
    coordinates: Array = (vectors - vectors.mean(axis=0)) * np.sqrt(values)
    return coordinates


def _duals(coordinates: Array) -> Array:
    """Return the weights on the curves (curve, coordinate) that add up to each basis function."""
    return ratio(coordinates, np.einsum("ij,ij->j", coordinates, coordinates))


def _mixture_of_curves(model: ShortModel) -> Array:
    mixture: Array = _duals(model.curves) @ model.spectrum.vectors
    return mixture


def _in_span(coordinates: Array, products: Array) -> Array:
    return _inner(_duals(coordinates), products)


def _extend(inside: Array, functions: Array) -> Array:
    values, vectors = np.linalg.eigh(functions.T @ functions - inside.T @ inside)
    return np.vstack([inside, (vectors * np.sqrt(values.clip(min=0))).T])


def _back_project(curves: Array, weights: Array) -> Array:
    """Return ``curves' weights``, then two columns: each point's sum and its sum of squares."""
    with_ones = np.column_stack([weights, np.ones(len(curves))])
    return np.column_stack([curves.T @ with_ones, np.einsum("ij,ij->j", curves, curves)])


def _join_bands(parts: list[Array], series: Series) -> tuple[Array, Array, float]:
    joined = np.vstack(parts)
    mean, squares = joined[:, -2:].T / series.size
    return mean, joined[:, :-2], float(squares.sum() - mean @ mean)


def _probe(_: Series, band: Grid, rank: int) -> Array:
    # The seed is fixed so that eigen(), which takes none, gives the same result each time.
    return np.random.default_rng(band.start).normal(size=(band.size, rank))


def _from_basis(basis: Array, vectors: Array, sums: Array) -> Array:
    return np.hstack([basis @ vectors, sums])
