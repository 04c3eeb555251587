"""The coefficients and step control of Rodas5P (Steinebach, 2023), a Rosenbrock method of order 5.

For a stiff system y' = f(y) with Jacobian J at the step's start, stage i solves

    (1 / (GAMMA h) - J) k[i] = f(y + WHERE[i] @ k) + ADDED[i] @ k / h.

The step ends at y + (WHERE[-1] @ k + k[-1]), and k[-1] estimates its error. There is no Newton
iteration, so a step is as cheap as the structure of J allows; the loop lives with that structure.
"""

import numpy as np

STAGES = 8

# fmt: off
GAMMA = 0.21193756319429014
_LATE = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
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
WHERE, ADDED = (
    np.array([np.pad(row, (0, STAGES - len(row))) for row in [[], *rows]])
    for rows in (_WHERE, _ADDED)
)

# A fraction u into a step, y has changed by [u, u**2, u**3, u**4] @ POWERS @ k, to order 4.
POWERS = np.diff([np.negative([*_LATE, 1.0, 1.0, 1.0]), *_DENSE, np.zeros(STAGES)], axis=0)


def step_factor(misfit: float) -> float:
    """What to multiply a step by, if its error was ``misfit`` times what is allowed."""
    if not misfit < 1e4:  # also NaN, from a step so long that it overflowed
        return 0.15
    return float(0.85 * max(misfit, 1e-5) ** -0.2)
