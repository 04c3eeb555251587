"""The action of the exponential of a generator on a distribution."""
