"""Models with draws, and their generators by plain enumeration with SciPy's probabilities."""

import math

import numpy as np
from scipy import stats

import mesolve as ms

LAWS = {
    "geometric": lambda mean: stats.geom(1 / (1 + mean), loc=-1),
    "poisson": stats.poisson,
    "uniform": lambda low, high: stats.randint(low, high + 1),
    "binomial": stats.binom,
}


def value(text, names):
    return eval(str(text), {"min": min, "max": max, "sin": math.sin, **LAWS}, names)


def outcomes(draws, names):
    if not draws:
        yield names, 1.0
        return
    (name, text), *later = draws
    chances = value(text, names).pmf(np.arange(250))
    for k in np.flatnonzero(chances > 1e-22).tolist():
        for filled, chance in outcomes(later, names | {name: k}):
            yield filled, chance * chances[k]


def jumps(model, state, until):
    names = {**model.parameters, **dict(zip(model.variables, state, strict=True))}
    for change, rate, *draws in model.jumps:
        if rate := value(rate, names):
            for filled, chance in outcomes(list(dict(*draws).items()), names):
                after = {n: names[n] + value(change.get(n, 0), filled) for n in model.variables}
                for condition, values in () if value(until, after) else model.events:
                    if value(condition, after) and not value(condition, names):
                        after |= {name: value(new, after) for name, new in values.items()}
                yield tuple(after.values()), rate * chance


def generator(model, most, until="False"):
    """The states up to a sum of ``most``, the rates from row to column, and those of stopping.

    The diagonal counts every jump.
    """
    states, entries, stops = [tuple(model.start.values())], [], []
    places = {states[0]: 0}
    for row, state in enumerate(states):
        stops.append(0.0)
        for after, rate in jumps(model, state, until):
            entries.append((row, row, -rate))
            if value(until, dict(zip(model.variables, after, strict=True))):
                stops[-1] += rate
            elif sum(after) <= most:
                if after not in places:
                    places[after] = len(states)
                    states.append(after)
                entries.append((row, places[after], rate))
    rows, columns, rates = zip(*entries, strict=True)
    matrix = np.zeros((len(states),) * 2)
    np.add.at(matrix, (rows, columns), rates)
    return states, matrix, np.array(stops)


def distance(law, states, probabilities):
    gaps = dict(zip(states, probabilities, strict=True))
    for state, probability in zip(map(tuple, law.states.tolist()), law.probabilities, strict=True):
        gaps[state] = gaps.get(state, 0.0) - probability
    return np.abs(list(gaps.values())).sum()


def model(*jumps, events=(), **start):
    return ms.Model(start=start or {"x": 1}, jumps=jumps, events=events)


DECAY, BIRTH = ({"x": -1}, "x"), ({"x": 1}, 3)
SWITCH = ({"y": 1}, "1 - y"), ({"y": -1}, "y")
# One for each way in which a jump is lowered, with a sum of counts that is hardly ever passed.
KINDS = {
    "geometric": (model(({"x": "k"}, 1, {"k": "geometric(1.5)"}), DECAY), 80),
    "geometric by twos": (model(({"x": "2 * k + 1"}, 1, {"k": "geometric(0.5)"}), DECAY), 90),
    "geometric by the state": (model(({"x": "k"}, 1, {"k": "geometric(6/(3+x))"}), DECAY), 90),
    "poisson": (model(({"x": "k"}, 1, {"k": "poisson(2)"}), DECAY), 80),
    "uniform, few": (model(({"x": "k"}, 1, {"k": "uniform(0, 3)"}), DECAY), 70),
    "uniform, sliding": (model(({"x": "k"}, 0.05, {"k": "uniform(2, 12)"}), DECAY), 100),
    "uniform, widening": (model(BIRTH, ({"x": "-k"}, "x/2", {"k": "uniform(x//3, x//2)"})), 60),
    "severing": (model(BIRTH, ({"x": "-k"}, "0.3 * (x - 1)", {"k": "uniform(1, x - 1)"})), 60),
    "severing, by what is left": (
        model(BIRTH, ({"x": "k - x"}, "0.3 * (x - 1)", {"k": "uniform(1, x - 1)"})),
        60,
    ),
    "severing in a pool": (
        model(
            ({"x": 1, "y": -1}, "y / 5"),
            ({"x": "-k", "y": "k"}, "(x - 1) / 10", {"k": "uniform(1, x - 1)"}),
            y=30,
            x=1,
        ),
        31,
    ),
    "division": (model(BIRTH, ({"x": "-k"}, 2, {"k": "binomial(x, 0.5)"})), 70),
    "collapse": (model(BIRTH, ({"x": "-x"}, 2)), 70),
    "halving": (model(BIRTH, ({"x": "-(x // 2)"}, 2)), 80),
    "with a fixed change": (
        model(({"y": 1, "x": "k"}, "1 - y", {"k": "geometric(1 - y)"}), SWITCH[1], DECAY, x=0, y=0),
        55,
    ),
    "two draws, apart": (
        model(
            ({"x": 1}, "3 * (x < 6)"),
            ({"y": 1}, "x * (y < 9)"),
            ({"x": "-a", "y": "-b"}, 1, {"a": "binomial(x, 0.5)", "b": "uniform(0, y)"}),
            x=1,
            y=0,
        ),
        15,
    ),
    "two draws, nested": (
        model(({"x": "b"}, 1, {"a": "uniform(1, 4)", "b": "binomial(a, 0.4)"}), DECAY),
        50,
    ),
    "a burst that triggers an event": (
        model(
            ({"x": "k"}, 2, {"k": "uniform(0, 11)"}),
            DECAY,
            *SWITCH[1:],
            events=[("x >= 14", {"x": "x // 3", "y": 1})],
            x=1,
            y=0,
        ),
        30,
    ),
}
