"""From a Zarr archive through a dask cluster to a Zarr result.

To use your own (time, x) archive: python cluster.py --store grid.zarr --variable load
"""

import argparse

import xarray as xr
from distributed import Client, LocalCluster

import xfts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", help="by default a small simulated archive is written")
    parser.add_argument("--variable", default="curves")
    parser.add_argument("--out", default="result.zarr")
    args = parser.parse_args()
    store = args.store or "curves.zarr"
    if not args.store:
        curves = xfts.datasets.simulate(50_000, 3, n_points=48, rng=0)
        curves.chunk(time=10_000).to_zarr(store, consolidated=False)

    # Any other dask cluster can take this one's place.
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        curves = xr.open_zarr(store, consolidated=False)[args.variable]
        result = curves.fts.dimension(rng=0)  # This only builds the graph.
        result.to_zarr(args.out, consolidated=False)

    saved = xr.open_zarr(args.out, consolidated=False)
    print(f"Dimension {saved.dimension.values}; the result is in {args.out}.")


if __name__ == "__main__":
    main()
