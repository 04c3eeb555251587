"""Finding and storing states, and the one policy of truncation."""
