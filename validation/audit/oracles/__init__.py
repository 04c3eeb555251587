"""True values, found without mesolve. ``python -m validation.audit.oracles`` checks them."""
