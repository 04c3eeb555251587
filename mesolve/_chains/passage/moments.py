"""The moments of a passage time whose arrival is certain.

A truncation cuts short the passages that reach its frontier. With the time T' that they go on for,
it lacks E[(T + T')**k - T**k] over those, and `Excursions` bounds the moments of T'.
"""

import math

import numpy as np
from scipy import special

from mesolve._chains.passage.stages import Stages
from mesolve._chains.space.truncation import SMALL
from mesolve._support.arrays import Floats
from mesolve._support.budget import MOMENT
from mesolve._support.errors import AccuracyError, warn_unproven

_HEAVY = 2**21  # states, up to which a moment under a heavy tail is extrapolated


def passage_moment(
    stages: Stages, order: int, doubtful: bool, share: float = 1.0
) -> tuple[float, float]:
    """The moment, with a relative error of ``share`` times tol; and that error."""
    wells, ledger = stages.wells, stages.ledger
    aim, values = math.log(ledger.budget.tol * share), list[float]()
    stages.prepare()
    while (stage := stages.now).leaks and not stage.fails:
        chain = stage.chain
        if not stages.given and wells.reach(~stage.hopeful):
            continue
        plain = stage.plain
        trips = wells.excursions(plain.factor, plain.sinks[:, :2].sum(axis=1), plain.places)
        total, errors, importance = stage.times(order).log_sum, [], []
        for later in range(1, order + 1):
            # The choices of the powers of T', its moment, and the factor that `times` carries.
            size = special.gammaln(order + 1) - special.gammaln(order - later + 2)
            size += later * trips.cost - total
            errors.append(stage.log_flux(stage.times(order - later + 1)) + size + trips.weights)
            importance.append(stage.log_visits(stage.times(order - later + 1)) + size)
        excess = np.logaddexp.reduce(errors) - aim
        if trips.excess is not None and np.logaddexp.reduce(excess) <= 0:
            stages.truncation.grow(np.logaddexp(excess, trips.excess))
        elif np.logaddexp.reduce(excess) <= 0:
            ledger.proven &= trips.proven and not doubtful
            break
        elif trips.proven or stages.truncation.chain.dimension > 1:
            if stage.log_fates[2] > math.log(0.99):
                wells.require_room()
            weights = wells.log_weights(chain.ids)
            stages.truncation.grow(excess, np.logaddexp.reduce(importance) + weights - aim)
            stages.truncation.require_progress()
        else:
            values.append(stage.moment(order))
            if (limit := _limit(values, ledger.budget.tol * MOMENT / 10)) is not None:
                ledger.proven, ledger.methods["extrapolated"] = False, None
                wells.warn(f"moment {order} of this passage time")
                return limit, 0.0
            if len(chain) > _HEAVY // 2 and stage.log_fates[2] < -math.log(SMALL):
                raise AccuracyError(
                    f"moment {order} is above {values[-1]:.6g}, and keeps growing with the "
                    "truncation; it may be infinite"
                )
            stages.truncation.double()
    if stage.fails:  # with a probability that was too small to show before
        return math.inf, 0.0
    # Those who come back against a proven drift have no well to linger in.
    if stage.leaks and not (stages.given and wells.escape and wells.escape.tilt):
        wells.warn(f"moment {order} of this passage time")
    if doubtful:
        warn_unproven(
            f"moment {order} assumes that the process cannot end before it arrives: no way to was "
            "found, and no proof that there is none"
        )
    if not stage.times(order).log_sum < math.log(1e308):
        power = stage.times(order).log_sum / math.log(10)
        raise AccuracyError(
            f"moment {order} is about 10**{power:.1f}, which is beyond double precision; use a "
            "longer unit of time, or ask for a nearer target"
        )
    return stage.moment(order), stage.factor.error


def _limit(values: list[float], rtol: float) -> float | None:
    """Of a sequence whose error is a sum of falling geometric ones, by Wynn's epsilon algorithm."""
    steps = np.diff(values[-4:])
    if len(values) < 6 or not np.all((steps[1:] > 0) & (steps[1:] < 0.8 * steps[:-1])):
        return None
    before: Floats = np.zeros(len(values) + 1)
    column = np.array(values)
    with np.errstate(all="ignore"):
        while len(column) > 3:
            for _ in range(2):
                before, column = column, before[1 : len(column)] + 1 / np.diff(column)
            if abs(column[-1] - column[-2]) <= rtol * column[-1] < math.inf:
                return float(column[-1])
    return None
