"""A model, a question about it, and what is true of the answer."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Chain(NamedTuple):
    """The fields of a model, which the oracles can read without mesolve."""

    start: dict
    jumps: list
    until: str | None = None


def counter(up, down, start=0, until=None):
    """A birth-death chain in the one variable x."""
    jumps = [({"x": step}, str(rate)) for step, rate in ((1, up), (-1, down)) if rate]
    return Chain({"x": start}, jumps, until)


class Check(NamedTuple):
    """The true value of ``result.name(*args)``. ``kind`` selects the promise in ``judge``."""

    kind: str
    name: str
    args: tuple
    truth: Any


@dataclass
class Case:
    """``checks=None`` says that the question has no answer, so that ModelError is right."""

    chain: Chain
    question: str
    checks: list | None
    options: dict = field(default_factory=dict)
    # What rounding may add to an absolute error, in the oracle or through the rates' last digits.
    rounding: float = 1e-12
    tol: float = 1e-10


def steady(chain, checks, **more):
    return Case(chain, "steady_state", checks, **more)


def passage(chain, checks, until=None, **more):
    return Case(chain, "first_passage", checks, {"until": until} if until else {}, **more)


def evolved(chain, time, checks, **more):
    return Case(chain, "evolve", checks, {"times": [time]}, **more)


def quasi(chain, decay_rate, law, **more):
    checks = [moment("decay_rate", decay_rate), *whole(law)]
    return Case(chain, "quasi_stationary", checks, **more)


def moment(name, truth, *args):
    return Check("moment", name, args, truth)


def chance(truth):
    """The probability of ever arriving."""
    return Check("chance", "probability", (), float(truth))


def uncertain(probability):
    """A passage that may never happen, or does so only after an infinite mean time."""
    return [chance(probability), moment("mean", math.inf)]


def certain(mean, var=None):
    """A passage that happens for sure."""
    return [chance(1), moment("mean", mean), *([] if var is None else [moment("var", var)])]


def joint(law):
    return Check("law", "probabilities", (), law)


def spread(name, mean, var):
    return [moment("mean", mean, name), moment("var", var, name)]


def whole(law):
    """The joint law, and each variable's mean and variance."""
    return [joint(law), *(c for name, pair in law.moments.items() for c in spread(name, *pair))]


def curves(time, **logs):
    """Checks at one time, from the logarithms of any of ``cdf``, ``sf`` and ``pdf``."""
    checks = []
    for name, log in logs.items():
        if log > -650:  # Nearer to underflow, only the logarithm can keep its digits.
            kind = "density" if name == "pdf" else "curve"
            checks.append(Check(kind, name, (time,), math.exp(log)))
        checks.append(Check("log", f"log{name}", (time,), float(log)))
    return checks
