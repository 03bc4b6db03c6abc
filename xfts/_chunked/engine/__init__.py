"""Tiles, graphs and limits. Nothing here knows any statistics."""
