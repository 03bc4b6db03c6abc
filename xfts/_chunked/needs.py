"""What an analysis needs, checked before any work."""

from dask.utils import format_bytes

from xfts._chunked.engine.limits import check_graph, require_memory
from xfts._chunked.plan import Plan, Route
from xfts._core.modes.blocks import GROUPS

_MOST_BATCHES = 200_000  # A graph of more takes minutes to build, before any work is done.


def check_plan(plan: Plan, n_series: int, lazy: bool) -> None:
    """Raise if one of the plan's steps, or an in-memory result, cannot fit."""
    settings, bootstrap = plan.settings, plan.settings.bootstrap
    copies, chunk = (1, "") if lazy else (n_series, ", or make the result lazy with .chunk()")
    fewer = f"Ask for fewer modes{chunk}."
    needs = [
        ((3 + copies) * plan.grid.size * settings.n_modes, "the eigenfunctions", fewer),
        (0 if lazy else n_series * plan.n_rows * settings.n_modes, "the scores", fewer),
    ]
    rows, points = map(max, plan.chunks)
    shorter = "Give each worker more memory, or analyse a shorter period."
    needs.append((3 * rows * points + plan.n_rows, "a tile and the calendar", shorter))
    if plan.short:
        size = plan.width * (3 * plan.width + 2 * plan.length)
        needs.append((size, "the kernel", "Give each worker more memory, or coarsen the curves."))
    elif plan.at_hand:
        needs.append((6 * plan.length * plan.width, "the curves' coordinates", shorter))
    else:
        size = 4 * len(settings.kernel.lags) * plan.width**2
        needs.append((size, "the lag products", "Pass fewer lags=, or coarsen the curves."))
        if settings.standard_errors:
            way_out = "Leave standard_errors= out, or coarsen the curves."
            needs.append((GROUPS * size // 2, "the standard errors", way_out))
    if bootstrap is not None:
        size = 2 * settings.n_modes * bootstrap.n_resamples * len(settings.lag_sets)
        needs.append((size, "the null distribution", "Pass a smaller n_resamples=."))
        if bootstrap.keep_null:
            needs.append((copies * size, "the null distributions", f"Pass keep_null=False{chunk}."))
    for need in needs:
        require_memory(*need, lazy=lazy)
    if plan.wavestraps and plan.route is Route.SUBSPACE:
        size = 8 * len(settings.kernel.lags) * plan.grid.size**2
        raise MemoryError(
            f"A wavestrap of {plan.length} curves of {plan.grid.size} points would need "
            f"{format_bytes(size)} for each replicate, since it cannot use a leading subspace. "
            "Use another method=, coarsen the curves, or test a shorter period."
        )
    if bootstrap is not None:
        batch = plan.batch_size(bootstrap)
        size = 4 * batch * plan.replicate_values
        require_memory(size, "a batch of replicates", "Pass a smaller batch_size=.", lazy=lazy)
        way_out = "Pass a larger batch_size=, or a smaller n_resamples=."
        check_graph(settings.n_modes * bootstrap.n_resamples // batch, way_out, _MOST_BATCHES)
