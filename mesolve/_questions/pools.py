"""The questions about a pool, and the rules that choose their methods.

Infinite exchange is a linear problem, solved by its Laplace transform unless
``method="sparse"``. Everything else is integrated in time.
"""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mesolve._linalg.blas import one_blas_thread
from mesolve._pools.ages import Ages
from mesolve._pools.history import SPAN, History
from mesolve._pools.pool import Pool
from mesolve._pools.protocol import Protocol
from mesolve._pools.system import COUNT, FREE, MASS
from mesolve._results.kinetics import Curves, Kinetics
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats
from mesolve._support.budget import MAX_MEMORY, MAX_WORK, Budget
from mesolve._support.checks import known, positive, time_array
from mesolve._support.errors import AccuracyError, ModelError

POOL_TOL = 1e-6

_HANDFUL = 5  # of polymers: with 6 the sampled time is about 5% shorter, and with 2 about 20%
_MATTERS = 0.05  # of the polymerized mass


@one_blas_thread()
def assemble(
    pool: Pool,
    times: ArrayLike,
    *,
    tol: float = POOL_TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> Kinetics:
    """Nucleation and growth at one site, from all monomers free.

    Parameters
    ----------
    pool
        It need not have a steady state.
    times
        In any order.
    tol
        The largest `Kinetics.error`.
    method
        "auto", or "sparse" to follow every length and cap even where their sums would do.
    max_memory, max_work
        Work beyond this many bytes or state updates raises `TooLargeError`.

    Examples
    --------
    >>> pool = ms.Pool(total=800, binding=0.01, nucleation=0.014, unbinding=2)
    >>> ms.assemble(pool, [0, 0.01, 1000]).free.round(1).tolist()
    [[800.0], [651.9], [100.0]]
    """
    protocol = _protocol(pool, None, method, Budget(tol, max_memory, max_work))
    asked = time_array(times)
    history, accuracy, _ = protocol.history(asked)
    return Kinetics(asked, _curves(pool, history(asked)), None, accuracy, protocol.distribution)


@one_blas_thread()
def reorganize(
    pool: Pool,
    exchange: float = math.inf,
    times: ArrayLike | None = None,
    *,
    tol: float = POOL_TOL,
    method: str = "auto",
    max_memory: float = MAX_MEMORY,
    max_work: float = MAX_WORK,
) -> Kinetics:
    """Two sites, after nucleation is switched from site 0, in its steady state, to site 1.

    Each site has half the volume, and polymers stay where they are. The result's ``time`` is
    when site 1 first holds half of the steady polymerized mass.

    Parameters
    ----------
    pool
    exchange
        The rate at which each free monomer hops to the other site.
    times
        Since the switch, in any order. By default 301 of them, up to three times ``time``;
        where those curves cost far more than ``time``, they are computed when first read.
    tol, method, max_memory, max_work
        As for `assemble`.

    Warns
    -----
    UserWarning
        If site 0 is down to a handful of polymers while they still hold mass that matters. The
        equations are the limit of many; `mesolve.gillespie.reorganize` follows a few.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
    >>> pool = ms.Pool.tuned(polymer, total=400_000, polymerized=0.75)
    >>> round(ms.reorganize(pool).time, 2), round(ms.reorganize(pool, exchange=0.01).time, 1)
    (293.7, 2581.2)
    """
    if isinstance(exchange, int | float) and exchange == 0:
        raise ModelError(
            "with exchange 0 no monomer leaves its site, so nothing reorganizes; use a rate above 0"
        )
    exchange = positive("exchange", exchange, allow_inf=True)
    protocol = _protocol(pool, exchange, method, Budget(tol, max_memory, max_work))
    asked = None if times is None else time_array(times)
    if exchange == math.inf and method == "auto":
        ages = Ages(pool.polymer, protocol.budget)
        time, asked = ages.median, _grid(asked, ages.median)
        shares = ages.younger(np.append(asked, time))
        amounts = _both_sites(pool, shares * [pool.count, pool._steady.mass])
        accuracy = Accuracy("Laplace inversion", ages.error, False)
        if not ages.error <= tol:
            raise AccuracyError(f"rounding leaves an error of {ages.error:.1e}; raise tol={tol:g}")
    else:
        history, accuracy, settled = protocol.history(asked)
        time, asked = history.time, _grid(asked, history.time)
        early = np.append(history.begins[history.begins < time], time)
        if not settled:
            _warn_if_few(pool, _amounts(protocol, history, early)[..., 0])
            accuracy = replace(accuracy, error=tol)  # which the curves will have to meet
            later = partial(_later, protocol, asked)
            return Kinetics(asked, later, time, accuracy, protocol.distribution)
        amounts = _amounts(protocol, history, np.append(asked, early))
    _warn_if_few(pool, amounts[len(asked) :, :, 0])
    curves = _curves(pool, amounts[: len(asked)])
    return Kinetics(asked, curves, time, accuracy, protocol.distribution)


def _protocol(pool: object, exchange: float | None, method: str, budget: Budget) -> Protocol:
    if not isinstance(pool, Pool):
        raise ModelError(
            f"expected a Pool, not {type(pool).__name__}; "
            "Pool.tuned(polymer, total=..., polymerized=...) makes one for a Polymer"
        )
    known("method", method, ("auto", "sparse"))
    return Protocol(pool, exchange, method == "sparse", budget)


def _grid(asked: Floats | None, time: float) -> Floats:
    return time * (np.arange(100 * SPAN + 1) / 100) if asked is None else asked


def _amounts(protocol: Protocol, history: History, times: Floats) -> Floats:
    amounts = history(times)
    if protocol.exchange == math.inf:
        return _both_sites(protocol.pool, amounts[:, :FREE, 0])
    return amounts


@one_blas_thread()
def _later(protocol: Protocol, times: Floats) -> Curves:
    return _curves(protocol.pool, _amounts(protocol, protocol.history(times)[0], times))


def _both_sites(pool: Pool, new: Floats) -> Floats:
    """With infinite exchange, site 0 holds what the ``new`` count and mass leave of the whole."""
    amounts = np.full((len(new), 3, 2), pool.free / 2)
    amounts[:, :FREE, 0] = [pool.count, pool._steady.mass] - new
    amounts[:, :FREE, 1] = new
    return amounts


def _warn_if_few(pool: Pool, old: Floats) -> None:
    """``old`` is site 0's amounts, on the way to the reorganization time."""
    holding = old[old[:, MASS] > _MATTERS * pool._steady.mass]
    count, mass, _ = holding[holding[:, COUNT].argmin()]
    if count < _HANDFUL:
        warnings.warn(
            f"site 0 falls to {count:.2g} polymers while they hold {mass / pool._steady.mass:.0%} "
            "of the polymerized mass, but these equations are the limit of many polymers. For "
            f"total={pool.total:g} itself, use mesolve.gillespie.reorganize",
            stacklevel=4,
        )


def _curves(pool: Pool, amounts: Floats) -> Curves:
    # An amount near 0 may come out below it, within the error. Cutting that must add no monomers.
    count, mass, free = amounts.clip(min=0).transpose(1, 0, 2)
    fit = pool.total / (mass + free).sum(axis=1, keepdims=True)
    return count, mass * fit, free * fit
