"""The questions about one model, and the rules that choose their methods.

A `Polymer` takes the methods that use its structure, unless ``method="sparse"`` or they do not
apply. Everything else takes the general path.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.polymer import Polymer
from mesolve._models.process import BaseModel, process_of
from mesolve._polymers import fields
from mesolve._questions.methods import structured
from mesolve._questions.passages import Passages
from mesolve._questions.starts import Given, start_of
from mesolve._questions.states import States
from mesolve._results.distribution import Distribution
from mesolve._results.evolution import Evolution
from mesolve._results.passage import PassageTime
from mesolve._support.budget import MAX_MEMORY, MAX_WORK, TOL, Budget
from mesolve._support.checks import known, time_array, whole
from mesolve._support.errors import ModelError

if TYPE_CHECKING:
    from mesolve._chains.generator import Generator


def steady_state(
    model: BaseModel,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> Distribution:
    """The long-run distribution from the model's start.

    For a model that ends, it is the population under constant birth at the start: the expected
    time spent in each state, divided by the mean lifetime.

    Parameters
    ----------
    model
    tol
        The largest summed absolute error of the probabilities.
    method
        "auto", or "sparse" for the general path: assemble the generator, and solve it.
    max_memory, max_work
        Work beyond this many bytes or state updates raises `TooLargeError`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5)
    >>> round(ms.steady_state(polymer).mean("length"), 3)
    16423.0
    """
    process, budget = process_of(model), Budget(tol, max_memory, max_work)
    process.require_constant_rates("steady_state")
    return States(model, None, method, budget).steady()


def first_passage(
    model: BaseModel,
    until: str | None = None,
    start: Given = None,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> PassageTime:
    """The distribution of the lifetime, or of the time to reach a condition.

    Parameters
    ----------
    model
        Its rates may depend on the time ``t``.
    until
        The condition; by default the model's end. An end that comes first means never.
    start
        As for `evolve`, except that the clock starts for those who are still alive. Those who
        start at the target take the time 0.
    tol, method, max_memory, max_work
        As for `steady_state`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, unbinding=1)
    >>> round(ms.first_passage(polymer, until="length == 10").probability, 9)
    0.2
    """
    process, budget = process_of(model), Budget(tol, max_memory, max_work)
    initial = None if start is None else start_of(model, start, budget)
    return Passages(model, process.target(until), initial, method, budget).answer()


def evolve(
    model: BaseModel,
    times: ArrayLike,
    start: Given = None,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> Evolution:
    """The distribution of the state at each of the times.

    Parameters
    ----------
    model
        Its rates may depend on the time ``t``.
    times
        In any order. They, and ``t``, count from the start.
    start
        An earlier `Distribution`, whose mass and error carry over. Or, for some variables, a
        count, the probabilities of 0, 1, 2, ..., or a frozen discrete ``scipy.stats``
        distribution; these are independent, and the others keep the model's own start.
    tol, method, max_memory, max_work
        As for `steady_state`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
    >>> grown = ms.evolve(polymer, [50])[0]
    >>> washed = ms.evolve(polymer.replace(growth=0), [0, 10], start=grown)
    >>> washed.survival.round(4)
    array([0.0858, 0.0372])
    """
    budget, asked = Budget(tol, max_memory, max_work), time_array(times)
    distinct, place = np.unique(asked, return_inverse=True)
    found = States(model, start_of(model, start, budget), method, budget).evolved(distinct)
    return Evolution(asked, [found[i] for i in place])


def quasi_stationary(
    model: BaseModel,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> Distribution:
    """The distribution of long survivors, with the ``decay_rate`` at which they end.

    Parameters
    ----------
    model
        One that ends. A growing `Polymer` has one only without hydrolysis. One that is
        rescued is refused.
    tol, method, max_memory, max_work
        As for `steady_state`.

    Examples
    --------
    >>> ms.quasi_stationary(ms.Polymer(growth=1, unbinding=4)).decay_rate
    1.0
    """
    process, budget = process_of(model), Budget(tol, max_memory, max_work)
    process.require_constant_rates("quasi_stationary")
    shortcut = structured(model, method, fields.SURVIVORS)
    if isinstance(model, Polymer) and model._rescued:  # its truncations converge too slowly
        instead = "evolve gives the survivors at any time, and first_passage their hazard"
        model._require_only(fields.SURVIVORS, "quasi_stationary", instead)
    if isinstance(model, Polymer) and model.growth and not model._beyond(fields.SURVIVORS):
        from mesolve._polymers.survivors import require_survivors, solve_survivors

        require_survivors(model)
        if shortcut:
            return solve_survivors(model, budget)
    from mesolve._chains.stationary.survivors import solve_quasi_stationary

    return solve_quasi_stationary(process, budget)


def generator(
    model: BaseModel, /, *, max_memory: float = MAX_MEMORY, **largest: int
) -> "Generator":
    """The master equation on the states that the start reaches, as a sparse matrix.

    Parameters
    ----------
    model
    max_memory
        As for `steady_state`.
    **largest
        The largest value of each variable that needs a limit.

    Examples
    --------
    >>> ms.generator(ms.Polymer(growth=1, unbinding=2), length=3).matrix.toarray()
    array([[-3.,  2.,  0.],
           [ 1., -3.,  2.],
           [ 0.,  1., -3.]])
    """
    from mesolve._chains.generator import build_generator

    process = process_of(model)
    process.require_constant_rates("generator")
    for name in largest:
        known("variable", name, process.variables)
    starts = dict(zip(process.variables, process.start, strict=True))
    limits = {n: whole(f"the largest {n}", v, starts[n]) for n, v in largest.items()}
    return build_generator(process, limits, Budget(max_memory=max_memory))


def material_age(
    polymer: Polymer,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> float:
    r"""The mean age of the polymer to which a polymerized monomer belongs, in the steady state.

    .. math:: \int t\, E[L(t)]\, dt \Big/ \int E[L(t)]\, dt, \quad L = 0 \text{ after the end}

    Parameters
    ----------
    polymer
        One without rescue.
    tol, method, max_memory, max_work
        As for `steady_state`. Both methods solve the cap chain.

    Examples
    --------
    >>> round(ms.material_age(ms.Polymer(growth=1, hydrolysis=1.1)), 5)
    409.68504
    """
    from mesolve._polymers.moments import mean_material_age

    structured(polymer, method, fields.MATERIAL_AGE)
    if not isinstance(polymer, Polymer):
        raise ModelError(f"material_age needs a Polymer, not {type(polymer).__name__}")
    polymer._require_only(
        fields.MATERIAL_AGE, "material_age", "evolve gives the length at each age"
    )
    polymer._require_steady_state()
    return mean_material_age(polymer, Budget(tol, max_memory, max_work))
