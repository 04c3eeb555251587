"""Stationary and quasi-stationary distributions."""
