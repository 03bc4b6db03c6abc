"""``summary``: a result's verdict in words, over a table, and whatever qualifies it."""
