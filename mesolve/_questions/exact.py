"""The questions about one model, and the rules that choose their methods.

A `Polymer` takes the methods that use its structure, unless ``method="sparse"`` or they do not
apply. Everything else takes the general path.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.polymer import Polymer, TwoSpeciesPolymer
from mesolve._models.process import BaseModel, process_of
from mesolve._polymers import fields
from mesolve._questions.starts import Given, start_of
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
    """The long-run law from the model's start.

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
    polymer = _structured(model, method, fields.STEADY)
    if isinstance(model, Polymer | TwoSpeciesPolymer):
        model._require_steady_state()
    if polymer:
        from mesolve._polymers.steady import solve_steady as shortcut

        return shortcut(polymer, budget)
    from mesolve._chains.stationary.steady import solve_steady

    return solve_steady(process, budget)


def first_passage(
    model: BaseModel,
    until: str | None = None,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> PassageTime:
    """The law of the lifetime, or of the time to reach a condition.

    Parameters
    ----------
    model
    until
        The condition; by default the model's end. An end that comes first means never.
    tol, method, max_memory, max_work
        As for `steady_state`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, unbinding=1)
    >>> round(ms.first_passage(polymer, until="length == 10").probability, 9)
    0.2
    """
    process, budget = process_of(model), Budget(tol, max_memory, max_work)
    process.require_constant_rates("first_passage")
    target = process.target(until)
    polymer = _structured(model, method, fields.LIFETIME)
    # Shrinking never changes the cap. Rescue does, unless the wait is over once the cap is lost.
    if polymer and target.names == {"cap"} and (not polymer.rescue or target.evaluate({"cap": 0})):
        polymer = polymer.replace(shrinkage=None, rescue=0)
        process = polymer._process
    if polymer and target == process.until and (polymer.growth or polymer._cap_loss):
        from mesolve._polymers.lifetime import lifetime_law

        return PassageTime(lifetime_law(polymer, budget))
    from mesolve._chains.passage.law import passage_law

    return PassageTime(passage_law(process, target, budget))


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
    """The law of the state at each of the times.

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
    process, budget = process_of(model), Budget(tol, max_memory, max_work)
    asked = time_array(times)
    polymer = _structured(model, method, fields.TRANSIENT)
    initial = start_of(model, start, budget)
    distinct, place = np.unique(asked, return_inverse=True)
    if polymer:
        from mesolve._polymers.transient import solve_transient as shortcut

        laws = shortcut(polymer, initial, distinct, budget)
    else:
        from mesolve._chains.transient.runs import solve_transient

        laws = solve_transient(process, initial, distinct, budget)
    return Evolution(asked, [laws[i] for i in place])


def quasi_stationary(
    model: BaseModel,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> Distribution:
    """The law of long survivors, with the ``decay_rate`` at which they end.

    Parameters
    ----------
    model
        One that ends. A growing `Polymer` has this law only without hydrolysis. One that is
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
    shortcut = _structured(model, method, fields.SURVIVORS)
    if isinstance(model, Polymer) and model._rescued:  # its truncations converge too slowly
        instead = "evolve gives the law of survivors at any time, and first_passage their hazard"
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

    _structured(polymer, method, fields.MATERIAL_AGE)
    if not isinstance(polymer, Polymer):
        raise ModelError(f"material_age needs a Polymer, not {type(polymer).__name__}")
    polymer._require_only(
        fields.MATERIAL_AGE, "material_age", "evolve gives the length at each age"
    )
    polymer._require_steady_state()
    return mean_material_age(polymer, Budget(tol, max_memory, max_work))


def _structured(model: BaseModel, method: str, supported: tuple[str, ...]) -> Polymer | None:
    """The model, if it may take a shortcut that supports these fields of a polymer."""
    known("method", method, ("auto", "sparse"))
    if method == "auto" and isinstance(model, Polymer) and not model._beyond(supported):
        return model
    return None
