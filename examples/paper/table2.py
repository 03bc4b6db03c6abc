"""Table 2: the mean of the estimated eigenvalues, with and without aggregation."""

import numpy as np
from runs import parser, repeat

import xfts

WINDOW = (0.5, 0.3, 0.1)
# The paper's first d + 1 means by (d, n), and its true values, aggregated and then plain.
PAPER = {
    (2, 100): ([0.0591, 0.0093, 0.0013], [6.6003, 0.9931, 0.1515]),
    (2, 300): ([0.033, 0.0055, 0.0005], [5.3412, 0.7516, 0.0553]),
    (2, 600): ([0.026, 0.005, 0.0003], [5.1887, 0.6861, 0.028]),
    (4, 100): ([0.5383, 0.0672, 0.022, 0.0056, 0.0007], [26.122, 5.8327, 2.1884, 0.943, 0.2496]),
    (4, 300): ([0.4354, 0.0434, 0.0156, 0.0024, 0.0003], [21.212, 5.364, 1.8662, 0.7305, 0.0882]),
    (4, 600): ([0.4229, 0.0374, 0.0161, 0.0018, 0.0002], [20.921, 5.0998, 1.7707, 0.6855, 0.0444]),
    (6, 100): (
        [1.5702, 0.2265, 0.0767, 0.0306, 0.0114, 0.0037, 0.0005],
        [52.188, 14.454, 5.9776, 2.9913, 1.6645, 0.9401, 0.334],
    ),
    (6, 300): (
        [1.317, 0.1789, 0.0609, 0.0217, 0.0063, 0.0017, 0.0002],
        [40.075, 12.757, 5.2998, 2.543, 1.3797, 0.7322, 0.1235],
    ),
    (6, 600): (
        [1.2134, 0.1549, 0.0544, 0.02, 0.0053, 0.0012, 0.0002],
        [37.857, 12.41, 5.177, 2.4472, 1.2812, 0.6805, 0.0626],
    ),
}
TRUE = {
    2: ([0.0186, 0.0046], [4.8693, 0.6073]),
    4: ([0.3971, 0.0256, 0.0186, 0.0010], [19.5567, 4.8693, 1.6290, 0.6073]),
    6: (
        [1.1759, 0.1433, 0.0497, 0.0186, 0.0046, 0.0007],
        [35.2583, 11.7016, 4.8693, 2.3012, 1.1669, 0.6073],
    ),
}


def eigenvalues(rng, n, d):
    curves = xfts.datasets.simulate(n, d, rng=rng)
    return [curves.fts.eigen(n_modes=d + 1, aggregate=w).eigenvalues.values for w in (WINDOW, None)]


def distances(found, d, n):
    """Return how many standard errors each mean lies from the paper's, beyond its rounding.

    The paper's means are of 1,000 runs, and so have an error of their own.
    """
    error = found.std(axis=0, ddof=1) * np.sqrt(1 / len(found) + 1 / 1000)
    return (np.abs(found.mean(axis=0) - PAPER[d, n]) - 0.00005).clip(min=0) / error


def listed(values):
    return ", ".join(f"{value:.4f}" for value in values)


def main():
    quick = parser(__doc__).parse_args().quick
    found = {
        (d, n): repeat(eigenvalues, 10 if quick else 1000, n, d, parallel=not quick)
        for d, n in PAPER
    }
    for half, window in enumerate([WINDOW, None]):
        print(f"\naggregate={window}\n")
        print("| d | n | Ours | Paper's | Largest distance |\n|---|---|---|---|---|")
        for (d, n), runs in found.items():
            ours, theirs = listed(runs.mean(axis=0)[half]), listed(PAPER[d, n][half])
            print(f"| {d} | {n} | {ours} | {theirs} | {distances(runs, d, n)[half].max():.1f} |")
            if n == 600:
                ours = listed(xfts.datasets.true_eigenvalues(d, aggregate=window))
                print(f"| {d} | true | {ours} | {listed(TRUE[d][half])} | |")


if __name__ == "__main__":
    main()
