"""Probabilities to relative accuracy, from solvers that promise an absolute one."""

from collections.abc import Callable

import numpy as np

from mesolve._chains.projection import DEPTHS, Projection
from mesolve._results.distribution import Distribution
from mesolve._results.law import Law
from mesolve._support.arrays import Floats
from mesolve._support.budget import MOMENT

ROUGHEST = 1e-4  # of a probability: the most that a bound on the error of all may be


def resolved(
    found: Distribution, chances: Callable[[Law], Floats], finest: Callable[[], Distribution]
) -> tuple[Floats, Floats]:
    """Some probabilities and their errors, from deeper solves as long as those help.

    A polymer's shortcut has no depths, so it is solved again with the ``finest`` tolerance.
    """
    law, own = found._law, chances(found._law)
    if not isinstance(law, Projection):
        if max(found.error, law.missing) > ROUGHEST / 100 * own.min():
            own = chances((found := finest())._law)
        return own, np.full(len(own), max(found.error, found._law.missing))
    while law.missing > MOMENT * law.budget.tol * own.min():
        depth = law.ladder.deepest(law.needed(law.missing, own.min()), promised=True)
        if depth <= law.depth:
            break
        own = chances(law := law.at(depth))
    noise = np.full(len(own), law.noise)
    # A solver's own error lies mostly in the likely states. A second solve shows how much is here.
    if law.noise > ROUGHEST * own.min() > law.missing and law.depth < DEPTHS[-1]:
        other = chances(law.at(DEPTHS[DEPTHS.index(law.depth) + 1]))
        own, noise = other, np.minimum(noise, 100 * abs(other - own))
    return own, law.missing + noise
