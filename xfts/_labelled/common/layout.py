"""From labelled input to checked (series, time, point) arrays, and back."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xfts._chunked.engine.chunks import Data, merge_axes, split_axes
from xfts._chunked.engine.limits import require_memory
from xfts._core.arrays import Array
from xfts._core.curves.grid import Grid
from xfts._core.curves.survey import checked_weights
from xfts._labelled.common.calendar import Calendar, Index, as_dates
from xfts._labelled.common.storage import check_format, regular_chunks, savable_coords

Dims: TypeAlias = tuple[Hashable, ...]
DimLike: TypeAlias = Hashable | Sequence[Hashable] | None
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def subject_of(array: xr.DataArray) -> str:
    """Return how messages refer to this array."""
    return "the data" if array.name is None else repr(array.name)


def check_values(array: xr.DataArray) -> None:
    """Raise unless the array holds real numbers that can be read."""
    check_format(array.attrs)
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in "biuf":
        kind = {"c": "complex numbers", "U": "text", "S": "text", "O": "text or other objects"}
        raise TypeError(
            f"xfts needs real numbers, but {subject_of(array)} holds "
            f"{kind.get(array.dtype.kind, 'values')} (dtype {array.dtype}). Convert it first, "
            "with .astype(float), or with .real or abs() for complex values."
        )
    if not array.size:
        raise ValueError(f"{subject_of(array)} is empty: {dict(array.sizes)}. Check the selection.")
    if array.chunks is None:
        size = array.nbytes // 8
        require_memory(size, "the data", 'Open it with chunks="auto" to use dask.', lazy=False)


def find_time(array: xr.DataArray, time: Hashable | None) -> Hashable:
    """Return the time dimension: the one given, named ``time``, or alone in holding dates."""
    if time is not None:
        return existing_dims(array, time, "time")[0]
    if "time" in array.dims:
        return "time"
    dated = [d for d in array.dims if d in array.indexes and as_dates(array.indexes[d]) is not None]
    if len(dated) != 1:
        raise ValueError(
            f"Cannot tell which of the dimensions {array.dims} is time: none is named 'time', and "
            f"{len(dated)} hold dates. Pass time=."
        )
    return dated[0]


def find_curve(array: xr.DataArray, time: Hashable | None, dim: DimLike) -> Dims:
    """Return the curve's dimensions: those given, ``x``, or the only one besides time."""
    others = tuple(name for name in array.dims if name != time)
    if dim is not None:
        curve = existing_dims(array, dim, "dim")
        if time in curve or len(set(curve)) != len(curve) or not curve:
            raise ValueError(f"dim={dim!r} must name distinct dimensions other than {time!r}.")
        return curve
    if not others:
        raise ValueError(
            f"{subject_of(array)} has only the dimension {time!r}, so it holds no curves. Cut it "
            "into curves first, as with .fts.fold('D')."
        )
    if "x" not in others and len(others) > 1:
        raise ValueError(
            f"Cannot tell which of {others} the curves run along. Pass dim={others[-1]!r} to "
            f"analyse the rest as separate series, or dim={others!r} for a field."
        )
    return ("x",) if "x" in others else others


def existing_dims(array: xr.DataArray, names: DimLike, argument: str) -> Dims:
    """Return the names as a tuple, or raise if one is not a dimension."""
    dims = tuple(names) if isinstance(names, list | tuple) else (names,)
    for name in dims:
        if name not in array.dims:
            raise ValueError(
                f"{argument}={name!r} is not a dimension of {subject_of(array)}. Choose from "
                f"{array.dims}."
            )
    return dims


def sorter(index: "Index | None", name: Hashable, *, is_time: bool) -> slice | Array | None:
    """Return what puts distinct labels in ascending order, or None if nothing is to be done."""
    if index is None or isinstance(index, pd.MultiIndex):
        return None
    dates = as_dates(index, parse=is_time)
    index = index if dates is None else dates
    if not index.is_monotonic_increasing and index.hasnans:
        raise ValueError(f"{name!r} has missing labels. Drop those entries, or label them.")
    if not index.is_unique:
        things = "curves" if is_time else "points"
        raise ValueError(
            f"Two {things} share the label {index[index.duplicated()][0]} along {name!r}. Keep one "
            f"with .drop_duplicates({name!r}), or average them with .groupby({name!r}).mean()."
        )
    if index.is_monotonic_increasing or (dates is None and index.dtype.kind not in "iufm"):
        return None
    return slice(None, None, -1) if index.is_monotonic_decreasing else index.argsort()


def align(array: Labelled, like: xr.DataArray | xr.Dataset, dims: Dims, what: str) -> Labelled:
    """Return ``array`` with the labels of ``like`` along these dimensions, in that order."""
    for dim in dims:
        if dim in array.indexes and dim in like.indexes:
            wanted, have = like.indexes[dim], array.indexes[dim]
            if have.equals(wanted):
                continue
            places = have.get_indexer(wanted) if have.is_unique else np.full(len(wanted), -1)
            if (places < 0).any():
                raise ValueError(
                    f"{what} must have the label {wanted[places < 0][0]} along {dim!r}, once. "
                    "Put both on the same labels, with .interp() or .assign_coords()."
                )
            array = array.isel({dim: places})
        elif array.sizes[dim] != like.sizes[dim]:
            raise ValueError(
                f"{what} must have {like.sizes[dim]} values along {dim!r}, not "
                f"{array.sizes[dim]}. Put both on the same points."
            )
    return array


@dataclass(frozen=True, eq=False)
class Layout:
    """Which dimensions of ``obj`` are separate series, time, and the curve's.

    Arrays are packed with time and the curve's points in ascending order, and unpacked into the
    order that the user had.
    """

    obj: xr.DataArray | xr.Dataset
    series: Dims
    time: Dims
    curve: Dims

    @classmethod
    def of(cls, array: xr.DataArray, time: Hashable | None, dim: DimLike) -> "Layout":
        """Check the curves, and find their dimensions."""
        check_values(array)
        time = find_time(array, time)
        curve = find_curve(array, time, dim)
        return cls(array, tuple(d for d in array.dims if d not in (time, *curve)), (time,), curve)

    @cached_property
    def _sorters(self) -> dict[Hashable, slice | Array]:
        indexes = self.obj.indexes
        found = {
            d: sorter(indexes.get(d), d, is_time=d in self.time) for d in self.time + self.curve
        }
        return {dim: order for dim, order in found.items() if order is not None}

    def _labels(self, dim: Hashable) -> "Index | None":
        index = self.obj.indexes.get(dim)
        return index[self._sorters[dim]] if index is not None and dim in self._sorters else index

    @cached_property
    def calendar(self) -> Calendar:
        """The calendar of the sorted curves."""
        return Calendar.of(self._labels(self.time[0]), self.time[0])

    @property
    def n_gaps(self) -> int:
        """The number of curves that the calendar has and the data lacks."""
        steps = self.calendar.steps
        return 0 if steps is None else int(steps[-1]) + 1 - steps.size

    @cached_property
    def grid(self) -> Grid:
        """The sorted points. Labels that are not numbers count as evenly spaced."""
        axes = []
        for dim in self.curve:
            index, size = self._labels(dim), self.obj.sizes[dim]
            if index is None or index.dtype.kind not in "iufmM" or size == 1:
                axes.append(np.arange(size, dtype=np.float64))
                continue
            values = index.values.astype(np.float64) if index.dtype.kind in "iuf" else index.values
            offsets = (values - values[0]).astype(np.float64)
            axes.append(offsets * ((size - 1) / offsets[-1]))
        return Grid(tuple(axes))

    @property
    def streams(self) -> Array:
        """A number for each series, which does not change if the data is transposed."""
        by_name = sorted(self.series, key=str)
        numbers = np.arange(self.size(self.series)).reshape([self.obj.sizes[d] for d in by_name])
        return numbers.transpose([by_name.index(dim) for dim in self.series]).ravel()

    def size(self, dims: Dims) -> int:
        """Return the number of entries along these dimensions together."""
        return math.prod(self.obj.sizes[dim] for dim in dims)

    def weights(self, given: xr.DataArray | None) -> Data:
        """Return the quadrature weights (series, point): those given, or the cell widths."""
        shape = self.size(self.series), self.grid.size
        if given is None:
            widths = [np.gradient(axis) if axis.size > 1 else np.ones(1) for axis in self.grid.axes]
            return np.broadcast_to(np.ravel(math.prod(np.ix_(*widths))), shape)
        if not isinstance(given, xr.DataArray) or not set(given.dims) <= {
            *self.series,
            *self.curve,
        }:
            found = given.dims if isinstance(given, xr.DataArray) else type(given).__name__
            raise ValueError(
                f"weights must be a DataArray along the curve's dimensions {self.curve}, such as "
                f"np.cos(np.deg2rad(data.latitude)), but got {found}."
            )
        check_values(given)
        given = align(given, self.obj, given.dims, "weights")
        if given.chunks is None or not self.obj.chunks:
            given = given.copy(data=checked_weights(given.values))
            if not given.any():
                raise ValueError("Every weight is zero. Give the points to analyse a weight.")
        return self.pack(given, self.series, self.curve)

    def pack(self, array: xr.DataArray, *groups: Dims) -> Data:
        """Return the array's sorted values, with one axis for each group of dimensions."""
        dims = sum(groups, ())
        sizes = {**self.obj.sizes, **array.sizes}
        variable = array.variable.to_base_variable()
        variable = variable.isel({d: s for d, s in self._sorters.items() if d in variable.dims})
        if len(dims) > variable.ndim:
            variable = variable.set_dims({dim: sizes[dim] for dim in dims})
        data = variable.transpose(*dims).data
        return merge_axes(data, [len(group) for group in groups])

    def unpack(
        self, data: Data, *groups: Dims, attrs: Mapping[Hashable, Any] | None = None
    ) -> xr.Variable:
        """Undo ``pack``. A dimension that the input lacks must be alone in its group."""
        dims, sizes = sum(groups, ()), self.obj.sizes
        shapes = [
            (size,) if len(group) == 1 else tuple(sizes[dim] for dim in group)
            for group, size in zip(groups, data.shape, strict=True)
        ]
        data = split_axes(data, shapes)
        for axis, dim in enumerate(dims):
            if (order := self._sorters.get(dim)) is not None:
                back = order if isinstance(order, slice) else np.argsort(order)
                data = data[(slice(None),) * axis + (back,)]
        return xr.Variable(dims, regular_chunks(data), attrs)

    def coords(self, *groups: Dims) -> dict[Hashable, xr.Variable]:
        """Return the input's coordinates on these dimensions, and its scalar ones."""
        return savable_coords(self.obj, sum(groups, ()))


def relabelled(array: xr.DataArray) -> xr.Variable:
    """Return the array's variable, free of the encoding of any file that it came from."""
    return xr.Variable(array.dims, regular_chunks(array.data), array.attrs)
