"""Small real data sets that ship with the package, and a simulation with a known answer."""

from xfts.datasets._embedded import load
from xfts.datasets._simulation import simulate, true_eigenvalues

__all__ = ["load", "simulate", "true_eigenvalues"]
