"""The operations on xarray objects: checks at the door, and labels on the results."""
