"""The refusal, before any work, of requests that cannot fit."""

from dask.utils import format_bytes

from xfts._chunked.engine.resources import memory_limit
from xfts._chunked.plan import Plan, Route

MAX_TASKS = 4_000_000


def require_memory(n_values: int, purpose: str, way_out: str, *, lazy: bool) -> None:
    """Raise unless this many float64 values fit."""
    if n_values < 2**16:
        return
    if 8 * n_values > (limit := memory_limit(lazy=lazy)):
        raise MemoryError(
            f"This request needs {format_bytes(8 * n_values)} for {purpose}, but the memory "
            f"limit is {format_bytes(limit)}. {way_out}"
        )


def check_plan(plan: Plan, n_series: int, *, lazy: bool) -> None:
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
    else:
        size = 4 * len(settings.kernel.lags) * plan.width**2
        needs.append((size, "the lag products", "Pass fewer lags=, or coarsen the curves."))
    if bootstrap is not None:
        size = 2 * copies * settings.n_modes * bootstrap.n_resamples * len(settings.lag_sets)
        needs.append((size, "the null distribution", f"Pass a smaller n_resamples={chunk}."))
    for need in needs:
        require_memory(*need, lazy=lazy)
    if plan.wavestraps and plan.route is Route.SKETCH:
        size = 8 * len(settings.kernel.lags) * plan.grid.size**2
        raise MemoryError(
            f"A wavestrap of {plan.length} curves of {plan.grid.size} points would need "
            f"{format_bytes(size)} for each replicate, since it cannot use a leading subspace. "
            "Use another method=, coarsen the curves, or test a shorter period."
        )
    if plan.replicate_values:
        size = 4 * len(plan.batches[0]) * plan.replicate_values
        require_memory(size, "a batch of replicates", "Pass a smaller batch_size=.", lazy=lazy)


def check_graph(n_tasks: int, way_out: str) -> None:
    """Raise if a graph would be too large for a scheduler to hold."""
    if n_tasks > MAX_TASKS:
        raise MemoryError(
            f"This request needs about {n_tasks:,} tasks ({format_bytes(2000 * n_tasks)} of "
            f"graph). {way_out}"
        )
