"""The networks by which the field compares solvers: the models, the questions and the answers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import mesolve as ms


@dataclass(frozen=True)
class Network:
    model: ms.Model
    question: Callable[[ms.Model], Any]
    work: str  # the question, in words
    variable: str  # whose mean is read
    small: tuple[dict[str, float], ...]  # other parameters, which make the same question cheap
    mean: float | None = None  # from a source other than the general engine
    law: Callable[[np.ndarray], np.ndarray] | None = None  # the exact probabilities of states

    def ask(self) -> Any:
        return self.question(self.model)

    def read(self, result: Any) -> Any:
        """The figure that is asked for. A lazy result does its work here."""
        return result.mean(self.variable)

    def warm_up(self) -> None:
        for parameters in self.small:
            self.read(self.question(self.model.replace(**parameters)))


class Survival(Network):
    def read(self, result: ms.PassageTime) -> float:
        return result.sf(300)


def at(time: float, **options: float) -> Callable[[ms.Model], ms.Distribution]:
    return lambda model: ms.evolve(model, [time], **options)[0]


def decays(**rates: float | str) -> list:
    return [({name: -1}, f"{rate} * {name}") for name, rate in rates.items()]


def cascade(names: str, feed: float, *small: float) -> Network:
    passes = [({name: -1, names[i + 1]: 1}, name) for i, name in enumerate(names[:-1])]
    jumps = [({names[0]: 1}, "feed"), *passes, ({names[-1]: -1}, names[-1])]
    return Network(
        ms.Model(start=dict.fromkeys(names, 0), jumps=jumps, parameters={"feed": feed}),
        ms.steady_state,
        "steady state",
        names[-1],
        tuple({"feed": other} for other in small),
        feed,
        lambda states: stats.poisson(feed).pmf(np.arange(states.max() + 1))[states].prod(axis=1),
    )


GENE = ms.Model(
    start={"g": 0, "m": 0, "p": 0},
    jumps=[
        ({"g": 1}, "0.6 * (1 - g)"),
        ({"m": 1}, "40 * g"),
        ({"p": 1}, "translation * m"),
        *decays(g=0.2, m=10, p=1),
    ],
    parameters={"translation": 1000},
)
POLYMER = ms.Model(
    start={"length": 2, "cap": 2},
    jumps=[
        ({"length": 1, "cap": 1}, "growth"),
        ({"length": -1, "cap": -1}, "unbinding"),
        ({"cap": -1}, "hydrolysis"),
    ],
    parameters={"growth": 1, "unbinding": 0.5, "hydrolysis": 0.55},
    until="cap == 0",
)
REPRESSILATOR = ms.Model(
    start={"a": 21, "b": 0, "c": 0},
    jumps=[({x: 1}, f"make / (1 + 20 * {y}^6)") for x, y in ("ab", "bc", "ca")]
    + decays(a=1, b=1, c=1),
    parameters={"make": 100},
)
PHAGE = ms.Model(
    start=dict.fromkeys("abcde", 0),
    jumps=[
        ({"a": 1}, "ka / (0.12 + b)"),
        ({"b": 1}, "(1 + e) * kb / (0.6 + a)"),
        ({"c": 1}, "kc * b / (1 + b)"),
        ({"d": 1}, "kd * c / (1 + c)"),
        ({"e": 1}, "kd * c / (1 + c)"),
        *decays(a=0.0025, b=0.0007, c=0.0231, d=0.01, e=0.01),
    ],
    parameters={"ka": 0.06, "kb": 0.6, "kc": 0.15, "kd": 0.3},
)
DRIVEN = ms.Model(
    start={"m": 0, "p": 0},
    jumps=[({"m": 1}, "make * (1 + sin(t))"), ({"p": 1}, "translation * m"), *decays(m=2, p=0.5)],
    parameters={"make": 20, "translation": 10},
)
KINASE = "((1 - exp(-6.9e-5 * t)) * exp(-7.1e-3 * t))"
SIGNAL = f"max(0, 3200 - 7710 * 9.3e9 * ({KINASE} / (1 + {KINASE} / 6.4e-4))^3.1)"
SIGNALLED = ms.Model(
    start={"g": 0, "n": 0, "c": 0},
    jumps=[
        ({"g": 1}, "1.29 * (g == 0) + 0.0067 * (g == 1) + 0.133 * (g == 2)"),
        ({"g": -1}, f"{SIGNAL} * (g == 1) + 0.027 * (g == 2) + 0.0381 * (g == 3)"),
        ({"n": 1}, "0.0116 * (g == 1) + make * (g == 2) + 0.0538 * (g == 3)"),
        ({"n": -1, "c": 1}, "0.01 * n"),
        *decays(c=0.0049),
    ],
    parameters={"make": 0.987},
)
EPIDEMIC = ms.Model(
    start={"s": 1995, "i": 5},
    jumps=[({"s": -1, "i": 1}, "contact * s * i / 2000"), *decays(i=1)],
    parameters={"contact": 2},
)
MICROTUBULE = ms.Model(
    start={"L": 1, "g": 1},
    jumps=[
        ({"L": 1}, "growth * g"),
        ({"L": -1}, "shrinkage * (1 - g) * (L > 0)"),
        ({"g": -1}, "0.005 * g"),
        ({"g": 1}, "0.02 * (1 - g)"),
    ],
    parameters={"growth": 45, "shrinkage": 733},
    until="L == 0",
)
GOUTSIAS = ms.Model(
    start={"M": 2, "D": 6, "R": 0, "G0": 2, "G1": 0, "G2": 0},
    jumps=[
        ({"M": 1}, "translation * R"),
        ({"R": 1}, "transcription * G1"),
        *decays(M=0.0007, R=0.0039),
        ({"G0": -1, "D": -1, "G1": 1}, "0.01993 * G0 * D"),
        ({"G0": 1, "D": 1, "G1": -1}, "0.4791 * G1"),
        ({"G1": -1, "D": -1, "G2": 1}, "0.0001993 * G1 * D"),
        ({"G1": 1, "D": 1, "G2": -1}, "8.765e-12 * G2"),
        ({"M": -2, "D": 1}, "0.08303 * M * (M - 1) / 2"),
        ({"M": 2, "D": -1}, "0.5 * D"),
    ],
    parameters={"translation": 0.043, "transcription": 0.0715},
)

# Of each pair of small cases, one has few states, and one enough for the methods of large work.
STANDARD = {
    "cascade 3": cascade("abc", 30, 0.5, 8),
    "cascade 4": cascade("abcd", 8, 0.1, 1.7),
    "three-stage gene": Network(
        GENE, ms.steady_state, "steady state", "p", ({"translation": 1}, {"translation": 40}), 3000
    ),
    "polymer": Network(
        POLYMER,
        partial(ms.steady_state, tol=1e-5),
        "steady state, tol 1e-5",
        "length",
        ({"hydrolysis": 2}, {"hydrolysis": 0.75}),
        247,
    ),
    # These two means are from the peers on wider boxes, which lost under 1e-8.
    "repressilator": Network(
        REPRESSILATOR,
        at(10, tol=1e-4),
        "t = 10, tol 1e-4",
        "a",
        ({"make": 2}, {"make": 25}),
        68.09264109,
    ),
    "phage lambda": Network(
        PHAGE,
        at(10, tol=1e-4),
        "t = 10, tol 1e-4",
        "b",
        ({"kb": 0.02, "kc": 0.02}, {"kb": 0.3, "kd": 0.15}),
        8.4367851,
    ),
    # These two are from the equations of the means, which are closed.
    "driven gene": Network(
        DRIVEN,
        at(20, tol=1e-6),
        "t = 20, tol 1e-6",
        "p",
        ({"make": 1, "translation": 0.5}, {"make": 6, "translation": 5}),
        167.34617106617,
    ),
    "signalled gene": Network(
        SIGNALLED,
        at(180, tol=1e-4),
        "t = 180, tol 1e-4",
        "n",
        ({"make": 0.02}, {"make": 0.3}),
        7.9578884184706,
    ),
}
_SHORT = ({"growth": 0.1, "shrinkage": 2}, {"growth": 4, "shrinkage": 60})
_QUIET = ({"translation": 0.001, "transcription": 0.001}, {"translation": 0.004})
HARDER = {
    "epidemic": Network(
        EPIDEMIC,
        lambda model: ms.evolve(model, [5, 10, 20]),
        "t = 5, 10 and 20",
        "i",
        ({"contact": 0.2}, {"contact": 0.8}),
    ),
    "microtubule": Network(MICROTUBULE, at(600), "t = 600", "L", _SHORT),
    "microtubule survival": Survival(MICROTUBULE, ms.first_passage, "`sf(300)`", "", _SHORT),
    "Goutsias 100": Network(GOUTSIAS, at(100, tol=1e-6), "t = 100, tol 1e-6", "M", _QUIET),
    "Goutsias 300": Network(GOUTSIAS, at(300, tol=1e-5), "t = 300, tol 1e-5", "M", _QUIET),
}
NETWORKS = STANDARD | HARDER
