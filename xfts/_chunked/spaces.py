"""The steps that put a series' curves in orthonormal coordinates, fit them, and map back."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xfts._chunked.engine.runner import Ref, results
from xfts._chunked.plan import Route, Stretch
from xfts._chunked.series import Series, Tiles
from xfts._core.arrays import Array
from xfts._core.curves.grid import Grid
from xfts._core.curves.wavelets import Wavelet
from xfts._core.modes import spaces
from xfts._core.modes.model import LongModel, LongSums, Model, ShortModel
from xfts._core.modes.spaces import Combinations, OnPoints
from xfts._core.modes.spectrum import whitener
from xfts._core.modes.sums import lag_sums

T = TypeVar("T")


class Space:
    """The curves in their own weighted points. Subclasses use fewer coordinates."""

    def __init__(self, tiles: Tiles, denoise: Wavelet | None) -> None:
        self.tiles, self.denoise = tiles, denoise
        self.run, self.plan, self.series = tiles.run, tiles.plan, tiles.series
        self._coordinates: list[Ref[Array]] = []

    def scan(
        self, visit: Callable[[Ref[Array], Stretch], Ref[T]], after: Ref[object] | None = None
    ) -> list[Ref[T]]:
        """Return ``visit(coordinates, stretch)`` for each stretch."""
        stretches = self.plan.stretches
        if self._coordinates:
            return [visit(*pair) for pair in zip(self._coordinates, stretches, strict=True)]
        found = self.tiles.scan(lambda tile, s, _: visit(tile, stretches[s]), self.denoise, after)
        return [row[0] for row in found]

    def model(self, n_blocks: int = 1, basis: Ref[Array] | None = None) -> Ref[Model]:
        """Fit the series. A long one keeps ``n_blocks`` sets of lag products, in ``basis``."""
        run, series = self.run, self.series.result
        if self.plan.short:
            (model,) = self.scan(
                lambda curves, at: run.call(
                    "eigenanalysis", _short_model, curves.result, series, at
                )
            )
            return model

        def add_up(curves: Ref[Array], at: Stretch) -> Ref[LongSums]:
            if basis is not None:
                curves = run.on_tile("project", _product, curves.result, basis.result)
            return run.on_tile("lag-products", _long_sums, curves.result, series, at, n_blocks)

        sums = run.total("lag-products-sum", self.scan(add_up, after=basis))
        return run.call("eigenanalysis", _long_model, series, sums.result)

    def on_points(self, model: Ref[Model]) -> Ref[OnPoints]:
        """Return the model's mean and modes on the points."""
        return self.run.call("eigenfunctions", _already_on_points, model.result)

    def express(self, functions: Ref[Array]) -> Ref[Array]:
        """Return the coordinates of (point, mode), with more rows for any part outside them."""
        return functions

    def by_region(self, functions: Ref[Array]) -> list[Ref[Array]]:
        """Cut (point, mode) into its regions."""
        return [self.run.part(functions, region.points) for region in self.plan.regions]

    def _project(self, functions: list[Ref[Array]], after: Ref[object]) -> list[Ref[Array]]:
        """Multiply the curves by functions that are given by region; return that by stretch."""

        def visit(tile: Ref[Array], _: int, region: int) -> Ref[Array]:
            return self.run.on_tile("project", _product, tile.result, functions[region].result)

        found = self.tiles.scan(visit, self.denoise, after)
        return [self.run.total("project-sum", row) for row in found]

    def _combine(self, weights: list[Ref[Array]], after: Ref[object]) -> list[Ref[Combinations]]:
        """Add the curves up with weights that are given by stretch; return that by region."""

        def visit(tile: Ref[Array], stretch: int, _: int) -> Ref[Combinations]:
            own = weights[stretch].result
            return self.run.on_tile("combine", Combinations.of, tile.result, own)

        found = self.tiles.scan(visit, self.denoise, after)
        return [self.run.total("combine-sum", column) for column in zip(*found, strict=True)]


class GramSpace(Space):
    """Wide curves in their own span, which their Gram matrix gives exactly."""

    def __init__(self, tiles: Tiles, denoise: Wavelet | None) -> None:
        super().__init__(tiles, denoise)
        run = self.run
        (grams,) = tiles.scan(
            lambda tile, *_: run.on_tile("gram-matrix", spaces.gram, tile.result), denoise
        )
        gram = run.total("gram-matrix-sum", grams)
        self._coordinates = [run.call("span", spaces.own_span, gram.result)]

    def on_points(self, model: Ref[Model]) -> Ref[OnPoints]:
        run, (coordinates,) = self.run, self._coordinates
        weights = run.call("eigenfunctions", _mode_weights, coordinates.result, model.result)
        parts = results(self._combine([weights], weights))
        return run.call("eigenfunctions", _joined, parts, self.series.result)

    def express(self, functions: Ref[Array]) -> Ref[Array]:
        run, (coordinates,) = self.run, self._coordinates
        (products,) = self._project(self.by_region(functions), functions)
        inside = run.call("project", spaces.in_span, coordinates.result, products.result)
        return run.call("project", spaces.extend, inside.result, functions.result)


class SketchSpace(Space):
    """Long and wide curves in a leading subspace, from two randomised power steps."""

    def __init__(self, tiles: Tiles, denoise: Wavelet | None) -> None:
        super().__init__(tiles, denoise)
        run, rank, series = self.run, self.plan.sketch_rank, self.series.result
        basis = [run.call("sketch", _probe, series, region, rank) for region in self.plan.regions]
        ready: Ref[object] = self.series
        for _ in range(2):
            self._combined = self._combine(*self._orthonormal(self._project(basis, ready)))
            functions = [run.call("select", _functions, part.result) for part in self._combined]
            basis, ready = self._orthonormal(functions)
        self._basis, self._coordinates = basis, self._project(basis, ready)

    def _orthonormal(self, parts: list[Ref[Array]]) -> tuple[list[Ref[Array]], Ref[Array]]:
        """Return the parts of an orthonormal basis of the stacked parts, and their transform."""
        run = self.run
        squares = [run.call("sketch", spaces.inner, part, part) for part in results(parts)]
        transform = run.call("sketch", whitener, run.total("sketch-sum", squares).result)
        return [
            run.call("sketch", _product, p, transform.result) for p in results(parts)
        ], transform

    def on_points(self, model: Ref[Model]) -> Ref[OnPoints]:
        pairs = zip(results(self._basis), results(self._combined), strict=True)
        parts = [self.run.call("eigenfunctions", _from_basis, *p, model.result) for p in pairs]
        return self.run.call("eigenfunctions", _joined, results(parts), self.series.result)

    def express(self, functions: Ref[Array]) -> Ref[Array]:
        run = self.run
        pairs = zip(results(self._basis), results(self.by_region(functions)), strict=True)
        inside = run.total("project-sum", [run.call("project", spaces.inner, *p) for p in pairs])
        return run.call("project", spaces.extend, inside.result, functions.result)


def make_space(tiles: Tiles, denoise: Wavelet | None) -> Space:
    """Return the space that the plan calls for."""
    kinds = {Route.POINTS: Space, Route.GRAM: GramSpace, Route.SKETCH: SketchSpace}
    return kinds[tiles.plan.route](tiles, denoise)


def _product(left: Array, right: Array) -> Array:
    product: Array = left @ right
    return product


def _short_model(curves: Array, series: Series, stretch: Stretch) -> Model:
    survey = series.survey
    positions = stretch.positions(survey.present)
    return ShortModel.of(series.settings, survey.rounding_variance, curves, positions).fitted()


def _long_sums(curves: Array, series: Series, stretch: Stretch, n_blocks: int) -> LongSums:
    columns = curves if series.settings.bootstrap else curves.reshape(-1, 1)
    lagged = lag_sums(curves, series.times(stretch, n_blocks), series.settings.kernel.lags)
    return LongSums(lagged, spaces.inner(columns, columns))


def _long_model(series: Series, sums: LongSums) -> Model:
    rounding = series.survey.rounding_variance
    return LongModel(series.settings, rounding, sums.lagged, sums.squares).fitted()


def _already_on_points(model: Model) -> OnPoints:
    return OnPoints(model.centre, model.spectrum.vectors, model.variance)


def _mode_weights(coordinates: Array, model: Model) -> Array:
    return _product(spaces.duals(coordinates), model.spectrum.vectors)


def _joined(regions: list[Combinations], series: Series) -> OnPoints:
    return spaces.on_points(regions, series.size)


def _probe(_: Series, region: Grid, rank: int) -> Array:
    # The seed is fixed so that eigen(), which takes none, gives the same result each time.
    return np.random.default_rng(region.start).normal(size=(region.size, rank))


def _functions(part: Combinations) -> Array:
    return part.functions


def _from_basis(basis: Array, combined: Combinations, model: Model) -> Combinations:
    return replace(combined, functions=basis @ model.spectrum.vectors)
