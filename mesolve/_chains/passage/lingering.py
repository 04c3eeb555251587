"""Whether a few very slow runs may carry a moment of a passage under rates that vary in time.

The decay of the survivors so far cannot show them. The higher moments of the same model with its
rates averaged do, since those are solved with a look for wells.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

from mesolve._chains.passage.law import passage_law
from mesolve._chains.transient.prospect import averaged
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.start import Start
from mesolve._support.budget import Budget
from mesolve._support.errors import MesolveError

_SLOW = 10  # times what the known runs last; faster ones are too few to matter
_HIGHER = 4  # orders, within which a slow part that matters comes to dominate two moments


def lingering(
    process: Process,
    target: Expression,
    start: Start,
    budget: Budget,
    times: tuple[float, float],
    order: int,
) -> float:
    """The mean time that such runs take, or 0 if there is no sign of any.

    The ``times`` are that so far, and that which the known runs last.
    """
    time, known = times
    with suppress(MesolveError), warnings.catch_warnings(action="ignore"):
        rough = replace(budget, tol=max(budget.tol, 1e-4), max_work=budget.max_work / 100)
        law = passage_law(averaged(process, time), target, rough, start)
        if not law.probability:
            return 0.0
        law = law.given_arrival() if law.never else law
        # For a mixture of exponential times, these are the moments of their means.
        means = [law.moment(n) / math.factorial(n) for n in range(order, order + _HIGHER + 1)]
        for above in range(1, _HIGHER):
            slow, next_one = (means[n] / means[n - 1] for n in (above, above + 1))
            alone = next_one < 4 * slow  # or else these moments mix slow and fast runs
            matters = means[above] > budget.tol * means[0] * slow**above
            if slow > _SLOW * max(known, means[0] ** (1 / order)) and alone and matters:
                return next_one
    return 0.0
