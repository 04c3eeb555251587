"""Steps of a stiff autonomous system y' = f(y), by a Rosenbrock method of order 5.

The method is Rodas5P (Steinebach, 2023). It needs no Newton iteration, only solves with
``shift - Jacobian``, which the caller supplies and so can make as cheap as its structure allows.
"""

from collections.abc import Callable

import numpy as np

from mesolve._support.arrays import Floats

STAGES = 8

# fmt: off
_GAMMA = 0.21193756319429014
_LATE = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
# Row i weighs the earlier stages: for where stage i evaluates f, and for what it adds to f.
_WHERE = [
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LATE, [*_LATE, 1.0], [*_LATE, 1.0, 1.0],
]
_ADDED = [
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
]
_DENSE = [
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
]
# fmt: on
_MIXES = [np.array(pair) for pair in zip(_WHERE, _ADDED, strict=True)]

# A fraction u into a step, y has changed by [u, u**2, u**3, u**4] @ POWERS @ stages, to order 4.
POWERS = np.diff([np.negative([*_LATE, 1.0, 1.0, 1.0]), *_DENSE, np.zeros(STAGES)], axis=0)

Solver = Callable[[Floats], None]


def rosenbrock_step(
    add_rate: Callable[[Floats, Floats], None],
    solver: Callable[[Floats, float], Solver],
    y: Floats,
    step: float,
) -> tuple[Floats, Floats]:
    """The new y, and the stages, of which the last estimates the step's error.

    ``add_rate(y, out)`` adds f(y) to ``out``. ``solver(y, shift)`` gives a function that
    overwrites b with the solution k of ``(shift - Jacobian(y)) k = b``.
    """
    solve = solver(y, 1 / (_GAMMA * step))
    stages = np.empty((STAGES, len(y)))
    stages[0] = 0.0
    add_rate(y, stages[0])
    solve(stages[0])
    for i, mix in enumerate(_MIXES, 1):
        where, added = mix @ stages[:i]
        where += y
        np.multiply(added, 1 / step, out=stages[i])
        add_rate(where, stages[i])
        solve(stages[i])
    return where + stages[-1], stages


def step_factor(misfit: float) -> float:
    """What to multiply a step by, if its error was ``misfit`` times what is allowed."""
    if not misfit < 1e4:  # also NaN, from a step so long that it overflowed
        return 0.15
    return float(0.85 * max(misfit, 1e-5) ** -0.2)
