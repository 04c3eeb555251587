"""The questions about what adds up over time."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.polymer import Polymer
from mesolve._models.process import BaseModel, process_of
from mesolve._polymers import fields
from mesolve._questions.exact import first_passage, steady_state
from mesolve._questions.methods import structured
from mesolve._questions.starts import Given, start_of
from mesolve._results.accumulation import Accumulation, Total
from mesolve._results.result import Accuracy
from mesolve._results.transport import Transport
from mesolve._support.budget import MAX_MEMORY, MAX_WORK, TOL, Budget
from mesolve._support.checks import float_array, known, time_array
from mesolve._support.errors import ModelError


def accumulate(
    model: BaseModel,
    quantity: str,
    times: ArrayLike,
    start: Given = None,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> Accumulation:
    r"""The mean of a quantity's integral over time, up to each of the times or the model's end.

    .. math:: E \int_0^{\min(t, T)} q(X_s, s)\, ds

    A condition gives the time spent where it holds. A jump's rate gives the mean number of those
    jumps. The array also has ``method``, ``error`` (the largest relative one) and ``certified``.

    Parameters
    ----------
    model
    quantity
        An expression of the variables, the parameters and the time ``t``.
    times
        In any order. They may include ``inf``, and the total may then be infinite too.
    start, tol, method, max_memory, max_work
        As for `evolve`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
    >>> ms.accumulate(polymer, "growth", [10, float("inf")]).round(6)
    array([ 4.819972, 20.      ])
    """
    from mesolve._chains.passage.reduction import essential, upstream
    from mesolve._chains.passage.totals import per_life
    from mesolve._chains.passage.varying_totals import varying_total
    from mesolve._chains.transient.tally import totals_until

    process, budget = process_of(model), Budget(tol, max_memory, max_work)
    polymer, initial = structured(model, method, fields.STEADY), start_of(model, start, budget)
    asked = np.atleast_1d(float_array("times", times))
    time_array(np.where(asked == math.inf, 0.0, asked))
    node = process.quantity(quantity, timed=True).bind(process.parameters)
    constant = upstream(process, node.names).isdisjoint(process.variables)
    reduced = essential(process, process.variables[:1] if constant else node.names)
    distinct, place = np.unique(asked, return_inverse=True)
    initial, finite, totals = initial.on(reduced.variables), distinct[distinct < math.inf], []
    if finite.size:
        totals += totals_until(reduced, node, initial, finite, budget)
    if finite.size < distinct.size:
        total: Total
        if polymer and start is None and process.returns and node.names <= {*process.variables}:
            limits = {"tol": tol, "max_memory": max_memory, "max_work": max_work}
            lifetime = first_passage(polymer, **limits).mean()  # type: ignore[arg-type]
            total = per_life(steady_state(polymer, **limits), node, lifetime, budget)  # type: ignore[arg-type]
        else:
            total = varying_total(reduced, node, initial, budget)
        totals.append(total)
    return Accumulation.of(asked, [totals[i] for i in place], tol)


def transport(
    model: BaseModel,
    variable: str,
    *,
    tol: float = TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> Transport:
    """The long-run velocity and diffusion of a counter, such as a motor's position.

    Parameters
    ----------
    model
        One that does not end, and whose rates are constant. Or a `Polymer` with rescue.
    variable
        A counter that no rate reads, and that may therefore go below 0. For the polymer, its
        "length", far from 0.
    tol, method, max_memory, max_work
        As for `steady_state`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9, shrinkage=2, rescue=3)
    >>> round(ms.transport(polymer, "length").velocity, 6)
    0.558824
    """
    from mesolve._chains.response.transport import solve_transport

    process, budget = process_of(model), Budget(tol, max_memory, max_work)
    structured(model, method, ())
    known("variable", variable, process.variables)
    process.require_constant_rates("transport")
    if process.matrix is not None:
        raise ModelError("transport needs a counter, and a model from a matrix has only its state")
    if isinstance(model, Polymer):
        if not (model._rescued and variable == "length"):
            raise ModelError(
                "a polymer moves for ever only in its length, and only with hydrolysis, shrinkage "
                "and rescue; without them, ask for first_passage(polymer).final"
            )
        if not model._loses_cap:
            return _capped(model)
        process = replace(process, until=None, returns=False)
    return solve_transport(process, variable, budget)


def _capped(polymer: Polymer) -> Transport:
    """For a cap that grows without bound, and so is lost for the last time at some point."""
    polymer._require_only(fields.STEADY, "transport", "write it as a Model")
    if not polymer._drift:
        raise ModelError(
            "with growth = unbinding + hydrolysis the cap has no steady state and does not grow "
            "either, so the length does not spread as a diffusion; change one of them"
        )
    on, off = polymer.growth, polymer.unbinding
    return Transport(on - off, (on + off) / 2, Accuracy("closed form", 0.0, True))
