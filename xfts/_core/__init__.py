"""The mathematics, on plain NumPy arrays: no labels, no chunks."""
