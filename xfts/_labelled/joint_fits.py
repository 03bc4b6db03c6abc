"""What a joint fit can do, by way of a plain fit for each of its variables."""

import xarray as xr

from xfts._labelled import fits
from xfts._labelled.common.arguments import Missing, OutlierRule
from xfts._labelled.joint import ON_POINTS


def fits_by_variable(fit: xr.Dataset, *, power: int = 1) -> dict[str, xr.Dataset]:
    """Return for each variable a plain fit, whose eigenfunctions are times its scale's power."""
    scales = (str(name) for name in fit.data_vars if str(name).endswith("_scale"))
    names = [name.removesuffix("_scale") for name in scales]
    found = {}
    prefixed = [f"{name}_{each}" for name in names for each in (*ON_POINTS, "scale")]
    shared = fit.drop_vars([*prefixed, "variable_share", "variable"], errors="ignore")
    if not names:
        raise ValueError("This joint fit lacks its variables' curves. Keep all its variables.")
    for name in names:
        own = {each: fit[f"{name}_{each}"] for each in ON_POINTS if f"{name}_{each}" in fit}
        if lacking := {*ON_POINTS} - {*own, "eigenfunction_se"}:
            raise ValueError(f"This joint fit lacks {name}_{min(lacking)}. Keep all its variables.")
        for each in {"eigenfunctions", "eigenfunction_se"} & own.keys():
            own[each] = (own[each] * fit[f"{name}_scale"] ** power).assign_attrs(own[each].attrs)
        if power == 1 and "units" in own["mean_curve"].attrs:
            own["eigenfunctions"].attrs["units"] = own["mean_curve"].attrs["units"]
        own["weights"] = own["weights"] * len(names)
        found[name] = shared.assign(own).assign_attrs(variable=name)
    return found


def reconstruct(fit: xr.Dataset, n_modes: int | None) -> xr.Dataset:
    """Return each variable's mean plus its part of the leading modes, in its own units."""
    parts = fits_by_variable(fit)
    return xr.Dataset({name: fits.reconstruct(part, n_modes) for name, part in parts.items()})


def transform(
    fit: xr.Dataset, curves: xr.Dataset, missing: Missing, rule: OutlierRule
) -> xr.DataArray:
    """Return the scores: the sum of what each variable's points add to them."""
    parts = fits_by_variable(fit, power=-1)
    if not isinstance(curves, xr.Dataset) or parts.keys() - curves.data_vars.keys():
        found = list(curves.data_vars) if isinstance(curves, xr.Dataset) else "no Dataset"
        raise ValueError(
            f"A joint fit needs a Dataset with all of {list(parts)}, but got {found}. Pass them "
            "together."
        )
    scores = []
    for name, part in parts.items():
        lacking = [d for d in fits.layout_of(part).series if d not in curves[name].coords]
        own = curves[name].expand_dims(
            {
                d: curves[d].values
                for d in lacking
                if d in curves.dims and d not in curves[name].dims
            }
        )
        scores.append(fits.transform(part, own, missing, rule))
    total: xr.DataArray = sum(scores[1:], start=scores[0]) / len(scores)
    return total.rename("scores").assign_attrs(fit.scores.attrs)
