"""Distributions in time, by the finite state projection."""
