"""Maximum likelihood for lifetimes and counts."""
