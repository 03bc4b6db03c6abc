"""Tests and intervals: how many modes there are, and how sure that is."""
