"""Single curves: their points, holes, wavelets and densities."""
