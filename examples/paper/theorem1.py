"""Theorem 1: the errors of non-zero eigenvalues fall as n**-0.5, and of the others as 1 / n."""

import numpy as np
from runs import parser, repeat

import xfts

WINDOWS = [None, (0.5, 0.3, 0.1)]
LENGTHS = [1000, 4000, 16_000, 64_000]


def errors(rng, n):
    # 32 points hold the design's 12 functions; the rates do not depend on the grid.
    curves = xfts.datasets.simulate(n, 2, n_points=32, rng=rng)
    return [
        abs(
            curves.fts.eigen(n_modes=4, aggregate=window).eigenvalues.values
            - np.pad(xfts.datasets.true_eigenvalues(2, aggregate=window), (0, 2))
        )
        for window in WINDOWS
    ]


def slopes(runs, lengths, parallel):
    """Return the slope of log mean error on log n, for each window and mode."""
    means = [repeat(errors, runs, n, parallel=parallel).mean(axis=0).ravel() for n in lengths]
    return np.polyfit(np.log(lengths), np.log(means), 1)[0].reshape(len(WINDOWS), -1)


def main():
    quick = parser(__doc__).parse_args().quick
    found = slopes(10 if quick else 300, LENGTHS[:3] if quick else LENGTHS, not quick)
    print("| Kernel | Mode 1 | Mode 2 | Mode 3 | Mode 4 |\n|---|---|---|---|---|")
    print("| theorem | -0.5 | -0.5 | -1 | -1 |")
    for name, row in zip(["plain", "aggregated"], found, strict=True):
        print(f"| {name} | " + " | ".join(f"{slope:.2f}" for slope in row) + " |")


if __name__ == "__main__":
    main()
