"""Ask mesolve a case's question, and hold the answer to what is promised."""

import math
import sys
import warnings
from decimal import Decimal
from enum import IntEnum
from typing import NamedTuple

import mesolve as ms

# Relative errors, in units of tol.
MOMENTS = 100
TAILS = 1e4


class Outcome(IntEnum):
    """A model gets the largest outcome of its checks."""

    RIGHT = 0
    WARNED = 1
    REFUSED = 2
    HANG = 3
    CRASH = 4
    ABOVE = 5
    WRONG = 6
    FALSE = 7


class Finding(NamedTuple):
    outcome: Outcome
    detail: str = ""
    warned: bool = False
    certified: bool = False


def describe(case):
    """The call, as it can be pasted into Python."""
    options = "".join(f", {k}={v!r}" for k, v in {**case.options, "tol": case.tol}.items())
    return f"{case.question}({_model(case)!r}{options})"


def findings(case):
    """Yield a finding for each check, so that one refusal or hang hides no earlier fault."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for outcome, detail, certified in _examine(case):
            if caught and outcome == Outcome.RIGHT:
                outcome, detail = Outcome.WARNED, f"{caught[0].category.__name__}: "
                detail += str(caught[0].message)
            yield Finding(outcome, detail, bool(caught), certified)


def _model(case):
    return ms.Model(**case.chain._asdict())


def _examine(case):
    try:
        result = getattr(ms, case.question)(_model(case), tol=case.tol, **case.options)
        if case.question == "evolve":
            result = result[-1]
        if case.checks is None:
            # Results are lazy, so the verdict may come only with the first number.
            mean = result.mean(result.variables[0])
            yield Outcome.WRONG, f"there is no answer, yet a mean is {mean}", result.certified
            return
    except Exception as error:
        yield *_raised(error, case.checks, case.question), False
        return
    for check in case.checks:
        label = check.name + (f"({', '.join(map(repr, check.args))})" if check.args else "")
        try:
            outcome, detail = _compare(case, check, result)
            yield outcome, f"{label}: {detail}", bool(result.certified)
        except Exception as error:
            yield *_raised(error, [check], label), False


def _raised(error, checks, label):
    detail = f"{label}: {type(error).__name__}: {error}"
    if isinstance(error, ms.AccuracyError | ms.TooLargeError):
        forced = checks is not None and all(_beyond_floats(check.truth) for check in checks)
        return (Outcome.RIGHT if forced else Outcome.REFUSED), detail
    if isinstance(error, ms.ModelError):
        return (Outcome.RIGHT if checks is None else Outcome.FALSE), detail
    return Outcome.CRASH, detail


def _beyond_floats(truth):
    """No float is right, so a refusal is the only right answer."""
    return isinstance(truth, Decimal) and truth > Decimal(sys.float_info.max)


def _compare(case, check, result):
    value = getattr(result, check.name)
    value = value(*check.args) if callable(value) else value
    if check.kind == "law":
        distance = check.truth.distance(result.variables, result.states, value)
        outcome, detail = _absolute(case, result, distance), f"summed error {distance:.3g}"
    else:
        outcome = _number(case, check, result, float(value))
        detail = f"{float(value):.13g}, truly {check.truth:.13g}"
    if not result.error <= case.tol:
        outcome = max(outcome, Outcome.WRONG)
    claim = "certified" if result.certified else "estimated"
    return outcome, f"{detail} (.error {result.error:.3g}, {claim})"


def _number(case, check, result, value):
    truth = float(check.truth)
    distance = abs(value - truth)
    if check.kind == "moment":
        if value == math.inf:
            return Outcome.RIGHT if check.truth == math.inf else Outcome.FALSE
        if truth == math.inf:
            return Outcome.WRONG
        # Below the smallest normal float there are no relative digits to keep.
        return _within(distance, MOMENTS * case.tol * abs(truth) + sys.float_info.min)
    if check.kind == "chance":
        outcome = _absolute(case, result, distance)
        return Outcome.FALSE if outcome == Outcome.WRONG and value in (0, 1) else outcome
    if check.kind == "log":
        return _within(distance, TAILS * case.tol * max(1, abs(truth)))
    outcome = _within(distance, TAILS * case.tol * truth)
    return max(outcome, _absolute(case, result, distance)) if check.kind == "curve" else outcome


def _within(distance, limit):
    """Written so that NaN fails."""
    return Outcome.RIGHT if distance <= limit else Outcome.WRONG


def _absolute(case, result, distance):
    outcome = _within(distance, case.tol + case.rounding)
    if outcome == Outcome.RIGHT and result.certified and distance > result.error + case.rounding:
        return Outcome.ABOVE
    return outcome
