"""Table 1: how often each bootstrap selects one mode too few, the true number, and one more."""

import numpy as np
from runs import parser, repeat

import xfts

CELLS = [(n, d) for n in (100, 300, 600) for d in (2, 4, 6)]
# The paper's percentages of correct answers, in the order of CELLS.
PAPER = {
    "ordinary": [51.8, 27.9, 8.9, 93.5, 92.9, 84.3, 93.3, 93.2, 95.0],
    "thresholded": [51.6, 28.0, 11.0, 92.8, 91.7, 86.7, 94.2, 94.2, 95.2],
    "thresholded_residual": [53.3, 27.7, 8.7, 93.2, 91.0, 86.7, 94.6, 94.3, 94.9],
    "wavestrap": [51.8, 26.9, 10.5, 93.2, 91.4, 88.8, 93.6, 93.5, 93.8],
}


def select(rng, method, n, d):
    # The paper's resolutions 5 to 7 on 256 points are three levels.
    wavelets = xfts.datasets.simulate(n, d, rng=rng).fts.decompose("db4", level=3)
    return int(wavelets.fts.dimension(method=method, n_resamples=199, rng=rng).dimension)


def main():
    options = parser(__doc__)
    options.add_argument("--methods", nargs="+", choices=PAPER, default=list(PAPER))
    args = options.parse_args()
    print("| Method | n | d | Runs | d - 1 | d | d + 1 | Paper's d |")
    print("|---|---|---|---|---|---|---|---|")
    for method in args.methods:
        runs = 2 if args.quick else 1000 if method == "ordinary" else 200
        for (n, d), theirs in zip(CELLS, PAPER[method], strict=True):
            found = repeat(select, runs, method, n, d, parallel=not args.quick)
            under, right, over = (100 * np.mean(found == d + step) for step in (-1, 0, 1))
            error = np.sqrt(right * (100 - right) / runs)
            print(
                f"| {method} | {n} | {d} | {runs} | {under:.1f} | {right:.1f} ± {error:.1f} "
                f"| {over:.1f} | {theirs} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
