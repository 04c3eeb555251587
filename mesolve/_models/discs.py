"""Bounds on an expression over discs in the complex plane, about real centres.

A function that is bounded on a disc is close to a polynomial on any shorter stretch inside it.
Comparisons and other switches keep the branch that they have at the centre.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.expression import OPERATIONS, Expression
from mesolve._support.arrays import Floats

Disc = tuple[Floats, Floats]  # the value at the centre, and how far others can be from it


def disc(node: Expression, centres: Mapping[str, ArrayLike], radii: Mapping[str, Floats]) -> Disc:
    """The radius is infinite where the disc may hold a singularity."""
    if node.names.isdisjoint(radii):
        return node.evaluate(centres), np.zeros(())
    if node.op == "name":
        return node.evaluate(centres), radii[node.name]
    args = [disc(arg, centres, radii) for arg in node.args]
    with np.errstate(all="ignore"):
        centre = np.asarray(OPERATIONS[node.op](*(c for c, _ in args)), np.float64)
        radius = _radius(node.op, centre, *args[0], *args[-1])
    return centre, np.broadcast_to(np.where(np.isnan(radius), np.inf, radius), centre.shape)


def _radius(op: str, centre: Floats, a: Floats, r: Floats, b: Floats, s: Floats) -> Floats:
    """Of an operation on the discs (a, r) and (b, s)."""
    size = np.abs(centre)
    share = np.where(r < np.abs(a), r / np.abs(a), np.where(r > 0, np.nan, 0.0))
    stretch = -np.log1p(-share)  # the radius of log a
    if op in ("+", "-"):
        return r + s
    if op in ("neg", "abs"):
        return r
    if op in ("min", "max"):
        return np.where(centre == a, r, s)
    if op == "*":  # a factor that is 0 throughout hides whatever the other does
        return np.where(
            ((a == 0) & (r == 0)) | ((b == 0) & (s == 0)), 0, np.abs(a) * s + np.abs(b) * r + r * s
        )
    if op == "/":
        return np.where(s < np.abs(b), (r + size * s) / (np.abs(b) - s), np.inf)
    if op == "%":
        return np.asarray(r + np.abs(a // b) * s)
    if op == "exp":
        return np.asarray(np.exp(a + r) * -np.expm1(-r))
    if op == "log":
        return stretch
    if op in ("sin", "cos"):
        return np.asarray(
            np.sqrt(1 - centre**2 + 1e-15) * np.sinh(r) + size * 2 * np.sinh(r / 2) ** 2
        )
    if op == "sqrt":
        return np.asarray(size * np.expm1(stretch / 2))
    if op == "**":
        whole = (s == 0) & (b >= 0) & (b == np.floor(b))
        varying = np.where(s > 0, s * (np.abs(np.log(a)) + stretch), 0.0)
        general = np.where((a == 0) & (r == 0), 0, size * np.expm1(np.abs(b) * stretch + varying))
        return np.where(whole, (np.abs(a) + r) ** b - size, general)
    return np.zeros(())  # a step function
