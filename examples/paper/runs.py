"""What the paper's studies share: their command line, and seeded runs on every core."""

import argparse
import sys
import warnings

import dask
import dask.bag
import numpy as np
from dask.diagnostics import ProgressBar


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a few runs, to see it work")
    return options


def repeat(run, count, *cell, parallel=True):
    """Return ``run(rng, *cell)`` for ``count`` generators that depend on the cell's numbers."""
    numbers = [value for value in cell if isinstance(value, int)]

    def one(index):
        with warnings.catch_warnings(), dask.config.set(num_workers=1):
            warnings.simplefilter("ignore", UserWarning)
            return run(np.random.default_rng([index, *numbers]), *cell)

    if not parallel:
        return np.array([one(index) for index in range(count)])
    print(*cell, file=sys.stderr)
    with ProgressBar(out=sys.stderr, dt=1):
        return np.array(dask.bag.from_sequence(range(count)).map(one).compute(chunksize=1))
