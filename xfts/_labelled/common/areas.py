"""The areas of a field's cells, for ``weights="area"``."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xfts._labelled.common.points import NAMES, angle_along, is_mesh, on_sphere

_AREA_NAMES = ("cell_area", "areacella", "areacello", "tarea", "area")
_POLE = 90.001  # In single precision, a pole may lie just past 90 degrees.
_FULLEST = 5  # Points from a regular grid fill at least a fifth of it, also without land or sea.
_WAY_OUT = "Pass the cell areas as weights=."


def cell_areas(
    obj: xr.DataArray | xr.Dataset, dims: Collection[Hashable]
) -> tuple[xr.DataArray, bool]:
    """Return the cells' areas, and whether they still lack the cells' widths along each axis.

    On a grid of latitudes and longitudes they are the cosine of latitude. Any other grid has cells
    of other shapes: their areas come from a coordinate that holds them, or from the cells' centres.
    """
    if (lat := angle_along("latitude", obj, dims)) is None:
        raise ValueError(
            f"weights='area' needs a latitude coordinate along the curve, but found only "
            f"{list(obj.coords)}. Give it units='degrees_north', or pass the cell areas as "
            "weights=."
        )
    name = lat.name
    lat = lat.reset_coords(drop=True).astype(np.float64).compute()
    if abs(lat).max() > _POLE:
        raise ValueError(
            f"weights='area' needs degrees of latitude, but {name!r} reaches "
            f"{float(abs(lat).max()):g}. {_WAY_OUT}"
        )
    lon = angle_along("longitude", obj, lat.dims)
    cosine = xr.DataArray(np.nan_to_num(np.cos(np.deg2rad(lat.values)).clip(min=0)), dims=lat.dims)
    if _is_regular(obj, lat, lon):
        return cosine, True
    for other, coord in obj.coords.items():
        is_area = (
            str(other).lower() in _AREA_NAMES or coord.attrs.get("standard_name") == "cell_area"
        )
        if is_area and {*coord.dims} == {*lat.dims}:
            return xr.DataArray(np.nan_to_num(coord.values), dims=coord.dims), False
    if lat.ndim == 2 and lon is not None and lon.ndim == 2 and min(lat.shape) > 1:
        places = on_sphere(lat.values, lon.transpose(*lat.dims).values)
        if np.isfinite(places).all():  # A cell's area is that spanned by its two sides.
            sides = np.gradient(places, axis=(0, 1))
            return xr.DataArray(np.linalg.norm(np.cross(*sides), axis=-1), dims=lat.dims), False
    raise ValueError(
        f"weights='area' cannot tell the cells' areas from {name!r}: the grid is not one of "
        f"latitudes and longitudes, nor does every cell have both along two dimensions. {_WAY_OUT} "
        "On a mesh of equal cells, leave weights= out."
    )


def _is_regular(
    obj: xr.DataArray | xr.Dataset, lat: xr.DataArray, lon: xr.DataArray | None
) -> bool:
    """Whether the points are those of a grid of latitudes and longitudes, or a list of stations."""
    if lat.ndim > 1:
        return sum(bool(abs(lat.diff(dim)).max() > 0) for dim in lat.dims) <= 1
    (dim,) = lat.dims
    are_stations = NAMES.fullmatch(str(dim)) and not any(
        w in str(dim).lower() for w in ("cell", "col", "node")
    )
    if lon is None or are_stations or not is_mesh(obj, dim):
        return True
    return bool(np.unique(lat).size * np.unique(lon).size <= _FULLEST * lat.size)
