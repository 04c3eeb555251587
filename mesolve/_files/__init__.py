"""Files in: models from TOML, and measured times from tables."""
