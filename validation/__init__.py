"""Checks of mesolve against the paper, published references and peers."""
