"""Why a solver or the sampler cannot leave a state: the one reporter of bad jumps."""

from collections.abc import Mapping, Sequence

import numpy as np

from mesolve._models.cascade import after_events
from mesolve._models.draws import LARGEST, NEEDS, is_whole
from mesolve._models.expression import TIME, Expression, named
from mesolve._models.jumps import Jump
from mesolve._models.process import FASTEST, Process
from mesolve._support.arrays import Floats
from mesolve._support.errors import MesolveError, ModelError, TooLargeError

OUTCOMES = 10**7  # the most that a solver lists for one draw
_TRIED = 200_000  # outcomes of a jump, among which its fault is sought


class CountError(TooLargeError, ModelError):
    """A count has left the whole numbers that a float can hold."""


def fault(
    process: Process,
    state: Sequence[int],
    time: float | None = None,
    target: Expression | None = None,
) -> MesolveError:
    values = {**process.parameters, **dict(zip(process.variables, state, strict=True))}
    where = process.describe(state) + ("" if time is None else f", t = {time:.6g}")
    try:
        for jump in process.jumps:
            rate = float(jump.rate.evaluate({TIME: time or 0.0, **values}))
            if not 0 <= rate <= FASTEST:
                hint = ". If that is rounding, write max(0, ...)" * (-1e-9 < rate < 0)
                raise ModelError(
                    f"{jump.label} has the rate {rate:g} at {where}; a rate must be 0 or more, "
                    f"and finite (at most {FASTEST:g}), in every state that can be reached{hint}"
                )
            if rate > 0:
                after = _landings(process, jump, values, f"{where}, where its rate is {rate:g}")
                if process.events and after.max() < LARGEST:
                    before = np.tile(np.array(state, np.int64), (len(after), 1))
                    after_events(process, after.astype(np.int64), before=before, target=target)
    except ModelError as error:
        return error
    if any(jump.draws for jump in process.jumps) and max(state) < LARGEST / 2:
        return TooLargeError(
            f"a jump from {where} has over {OUTCOMES:.0e} sizes, or one beyond 2**53; count in "
            "larger units"
        )
    return CountError(
        f"a count passes 2**53, the end of double precision, after {where}; count in larger units"
    )


def _landings(process: Process, jump: Jump, given: Mapping[str, float], where: str) -> Floats:
    """Where a jump leads, for many values of its draws, if all of that is valid."""
    values = {name: np.array([value], float) for name, value in given.items()}
    count, each = 1, int(_TRIED ** (1 / max(len(jump.draws), 1))) // 3 + 1

    def drawn(row: int) -> str:
        made = [f"{d.name} = {values[d.name][row]:.0f}" for d in jump.draws if d.name in values]
        return f" with {', '.join(made)}" * bool(made)

    def evaluated(node: Expression) -> Floats:
        return np.broadcast_to(node.evaluate(values), count)

    for draw in jump.draws:
        for row in np.flatnonzero(evaluated(draw.valid) == 0)[:1]:
            args = ", ".join(f"{evaluated(arg)[row]:g}" for arg in draw.args)
            raise ModelError(
                f"{jump.label} would draw {draw.law}({args}){drawn(row)} at {where}; "
                f"{NEEDS[draw.law]}"
            )
        mean, low = evaluated(draw.mean)[:, None], np.rint(evaluated(draw.low))[:, None]
        high = np.rint(evaluated(draw.high))[:, None] if draw.high else np.ceil(mean) * 700
        if draw.law == "binomial":
            low, high = high * (mean >= high), high * (mean > 0)
        counts = np.arange(each)
        tried = np.hstack([low + counts, low + (high - low) * counts // each, high - counts])
        values = {name: np.repeat(column, 3 * each) for name, column in values.items()}
        values[draw.name], count = tried.clip(low, high).ravel(), tried.size
    after = np.empty((count, len(jump.change)))
    for i, name in enumerate(process.variables):
        steps = evaluated(jump.sizes[i]) if jump.varies[i] else np.full(count, jump.change[i])
        whole = is_whole(named(name)).evaluate({name: steps}) != 0
        for row in np.flatnonzero(~whole & ~(np.isfinite(steps) & (np.abs(steps) >= LARGEST)))[:1]:
            raise ModelError(
                f"{jump.label} would change {name} by {steps[row]:.15g}{drawn(row)} at {where}; "
                "a change must be a whole number, which // can make it"
            )
        after[:, i] = values[name] + np.rint(steps)
        for row in np.flatnonzero(after[:, i] < 0)[:1]:
            remedy = f"Multiply the rate by ({name} >= {-jump.change[i]})"
            raise ModelError(
                f"{jump.label} would make {name} negative{drawn(row)} at {where}. "
                + (f"Limit the change, as in -min(..., {name})" if jump.varies[i] else remedy)
            )
    return after
