"""Write the sample results of a new format. The folders of released formats never change."""

from pathlib import Path

import xfts

curves = xfts.datasets.load("elnino")[:30, ::3]
results = {
    "curves": curves,
    "aggregated": curves.fts.aggregate([1, 1]),
    "wavelets": curves.fts.decompose("haar"),
    "fit": curves.fts.dimension(n_resamples=39, rng=0),
    "forecast": curves.fts.forecast(2, n_modes=1),
}

if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{results['fit'].xfts_format}"
    folder.mkdir()
    for name, result in results.items():
        result.to_netcdf(folder / f"{name}.nc")
