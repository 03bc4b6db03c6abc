"""The tests, and the literal formulas and samples that they share."""
