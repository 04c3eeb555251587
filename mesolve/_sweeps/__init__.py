"""A question over a grid of parameters."""
