"""Invariants and drift conditions: the only source of verdicts."""
