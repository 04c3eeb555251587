"""Maximum likelihood for lifetimes."""
