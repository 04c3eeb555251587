"""The general path: states, generators, and truncations that grow."""
