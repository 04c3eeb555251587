"""The questions, answered by simulation."""

import math
import numbers
import secrets
from concurrent.futures import Executor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.polymer import VARIABLES, Polymer, TwoSpeciesPolymer
from mesolve._models.process import BaseModel, process_of
from mesolve._pools.pool import Pool
from mesolve._questions.starts import Given, start_of
from mesolve._support.arrays import Floats
from mesolve._support.budget import MAX_MEMORY, Budget
from mesolve._support.checks import positive, time_array, whole
from mesolve._support.errors import AccuracyError, ModelError, TooLargeError
from mesolve.gillespie import _pool_runs, _runs
from mesolve.gillespie._averages import TimeAverage, unsettled
from mesolve.gillespie._random import key_of
from mesolve.gillespie._samples import EvolutionSamples, PassageSamples, ReorganizationSamples
from mesolve.gillespie._source import horizons, translate
from mesolve.gillespie._spread import batches, spread, threads
from mesolve.gillespie._starts import draw_starts

_MAX_EVENTS = 1e8  # a second or two
_MAX_POOL_EVENTS = 1e10  # minutes, but a pool cannot escape
# Fixed, so that a seed means the same on any machine. A pool's warm-up is dear, so it has fewer.
_REPLICAS, _POOL_REPLICAS = 32, 16


def first_passage(
    model: BaseModel,
    until: str | None = None,
    start: Given = None,
    *,
    runs: int = 10_000,
    seed: int | None = None,
    executor: Executor | None = None,
    max_events: float = _MAX_EVENTS,
    max_memory: float = MAX_MEMORY,
) -> PassageSamples:
    """Sample the lifetime, or the time to reach a condition.

    Parameters
    ----------
    model
        Its rates may depend on the time ``t``.
    until
        The condition; by default the model's end. An end that comes first means never: inf.
    start
        As for `mesolve.evolve`; each run draws its own. Of an earlier `Distribution`, only the
        survivors are timed. A run that starts at the target takes the time 0.
    runs
    seed
        With its number, it fixes a run, whatever the threads, executor or other runs. By default
        one is drawn; the result reports it.
    executor
        Any ``concurrent.futures`` executor. By default, a thread for each core.
    max_events
        A run that needs more raises `TooLargeError`.
    max_memory
        So does a result of more bytes.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
    >>> lifetimes = ms.gillespie.first_passage(polymer, runs=10_000, seed=1)
    >>> ms.compare(ms.first_passage(polymer), lifetimes).pvalue > 0.01
    True
    """
    process, seed, runs = process_of(model), _seed(seed), whole("runs", runs, 1)
    _check_size(runs * (19 + 32 * len(process.variables)), max_memory)
    initial = start_of(model, start, Budget(max_memory=max_memory))
    target, limit = process.target(until), _limit(max_events)
    slow: list[_runs.Share] = []
    # Events on the time may never cease, so runs that outlast their list are made again.
    for listed, end in horizons(process):
        program = translate(process, target, listed)
        task = partial(_runs.run_batch, program, key_of(seed), np.array([end]), limit)
        if slow and end == listed and spread(task, slow, executor)[0].alive.any():
            continue  # one slow run has shown that this list is too short
        starts = draw_starts(program, initial, runs, seed, survivors=True)
        parts = spread(task, _shares(starts, batches(runs, executor)), executor)
        waiting = np.concatenate([part.alive for part in parts])
        if not waiting.any():
            break
        slow = _shares(starts, [range(first := int(waiting.argmax()), first + 1)])
    samples = np.concatenate([part.arrivals for part in parts])
    last = {
        name: [part.seen[i, :, 0] for part in parts] for i, name in enumerate(process.variables)
    }
    return PassageSamples(seed, sum(part.events for part in parts), samples, _last=last)


def evolve(
    model: BaseModel,
    times: ArrayLike,
    start: Given = None,
    *,
    runs: int = 10_000,
    seed: int | None = None,
    executor: Executor | None = None,
    max_events: float = _MAX_EVENTS,
    max_memory: float = MAX_MEMORY,
) -> EvolutionSamples:
    """Sample the state at each of the times.

    Parameters
    ----------
    model
        Its rates may depend on the time ``t``.
    times
        In any order. They do not change the runs that a seed gives.
    start
        As for `mesolve.evolve`; each run draws its own. The mass of an earlier `Distribution`
        carries over, so the runs that it had lost are not alive at any time.
    runs, seed, executor, max_events, max_memory
        As for `first_passage`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
    >>> runs = ms.gillespie.evolve(polymer, [10], runs=10_000, seed=1)
    >>> ms.compare(ms.evolve(polymer, [10])[0], runs, "length").pvalue > 0.01
    True
    """
    process, seed, runs = process_of(model), _seed(seed), whole("runs", runs, 1)
    asked = time_array(times)
    _check_size(runs * (8 + (2 * len(asked) + 1) * (8 * len(process.variables) + 1)), max_memory)
    initial = start_of(model, start, Budget(max_memory=max_memory))
    distinct, place = np.unique(asked, return_inverse=True)
    program = translate(process, end=distinct[-1])
    starts = draw_starts(program, initial, runs, seed, survivors=False)
    shares = _shares(starts, batches(runs, executor))
    task = partial(_runs.run_batch, program, key_of(seed), distinct, _limit(max_events))
    seen = np.empty((len(process.variables), runs, len(asked)), np.int64)
    alive, events = np.empty((runs, len(asked)), np.bool_), 0
    for share, batch in zip(shares, spread(task, shares, executor), strict=True):
        rows = slice(share.runs.start, share.runs.stop)
        seen[:, rows], alive[rows] = batch.seen[:, :, place], batch.alive[:, place]
        events += batch.events
    samples = dict(zip(process.variables, seen, strict=True))
    return EvolutionSamples(seed, events, asked, samples, alive)


def steady_state(
    model: BaseModel | Pool,
    *,
    events: float = 1e7,
    seed: int | None = None,
    executor: Executor | None = None,
    max_events: float | None = None,
    max_memory: float = MAX_MEMORY,
) -> TimeAverage:
    """Sample the steady distribution; for a model that ends, the population under constant birth.

    Independent replicas share the events, and their scatter gives the standard errors. A model
    that ends is followed for whole lives; any other, and a pool, is warmed up first. If the
    means do not settle, it raises `AccuracyError`.

    Parameters
    ----------
    model
        A model with constant rates, or a `Pool` with a whole number of monomers.
    events
        About how many to average over. The warm-up is extra.
    max_events
        A replica that needs this many beyond its share raises `TooLargeError`. By default 1e8,
        or 1e10 for a pool.
    seed, executor, max_memory
        As for `first_passage`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=1.5)
    >>> pool = ms.Pool.tuned(polymer, total=40_000, polymerized=0.75)
    >>> round(ms.gillespie.steady_state(pool, events=1e6, seed=1).mean("polymerized"), 2)
    0.75
    """
    seed, events = _seed(seed), whole("events", events, 1)
    memory = positive("max_memory", max_memory, allow_inf=True)
    if isinstance(model, Pool):
        limit = _limit(_MAX_POOL_EVENTS if max_events is None else max_events)
        plan = _pool_runs.Plan.make(model, math.inf, seed, limit, memory / threads())
        task = partial(_pool_runs.run_replica, plan, -(-events // _POOL_REPLICAS))
        return TimeAverage(VARIABLES, spread(task, range(_POOL_REPLICAS), executor), seed, memory)

    process = process_of(model)
    process.require_constant_rates("gillespie.steady_state")
    process = process.started()
    if isinstance(model, Polymer | TwoSpeciesPolymer):
        model._require_steady_state()
    if process.meets(process.until, np.array([process.start]))[0]:
        raise ModelError(
            f"no steady state: the start {process.describe(process.start)} already meets until"
        )
    limit = _limit(_MAX_EVENTS if max_events is None else max_events)
    quota, room = -(-events // _REPLICAS), memory / _REPLICAS
    program, warm_up = translate(process), max(quota // 16, 10_000)
    while True:
        task = partial(_runs.run_replica, program, seed, quota, warm_up, limit, room)
        replicas = spread(task, range(_REPLICAS), executor)
        if not (problem := unsettled(process.variables, replicas)):
            return TimeAverage(process.variables, replicas, seed, memory)
        if 8 * warm_up > max(quota, 2e6):
            raise AccuracyError(
                f"{problem} after a warm-up of {warm_up:.2g} events. If the mass escapes, there is "
                f"no steady state; if it is only slow, raise events above {4096 * warm_up:.0e}"
            )
        warm_up *= 8


def reorganize(
    pool: Pool,
    exchange: float = math.inf,
    times: ArrayLike | None = None,
    *,
    runs: int = 10,
    seed: int | None = None,
    executor: Executor | None = None,
    max_events: float = _MAX_POOL_EVENTS,
    max_memory: float = MAX_MEMORY,
) -> ReorganizationSamples:
    """Sample how long polymers take to move to a second site, once nucleation has.

    Each run starts from its own draw of the steady state at site 0. Its time is when site 1
    first holds ``pool.polymerized * pool.total / 2`` monomers in polymers.

    Parameters
    ----------
    pool
        With a whole number of monomers.
    exchange
        The rate at which each free monomer hops to the other site.
    times
        When to record the mean amounts; by default up to three times the mean of the samples.
        They do not change the samples.
    runs, seed, executor, max_events, max_memory
        As for `first_passage`.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=1.5)
    >>> pool = ms.Pool.tuned(polymer, total=40_000, polymerized=0.75)
    >>> sampled = ms.gillespie.reorganize(pool, runs=10, seed=1)
    >>> abs(sampled.time - ms.reorganize(pool).time) < 3 * sampled.stderr
    True
    """
    if not isinstance(pool, Pool):
        raise ModelError(f"reorganize needs a Pool, not {type(pool).__name__}; see Pool.tuned")
    seed, runs = _seed(seed), whole("runs", runs, 1)
    exchange = positive("exchange", exchange, allow_inf=True)
    asked = np.empty(0) if times is None else time_array(times)
    _check_size(16 * runs + 96 * len(asked) * len(batches(runs, executor)), max_memory)
    plan = _pool_runs.Plan.make(pool, exchange, seed, _limit(max_events), max_memory / threads())
    samples, amounts, events = _switch(plan, asked, runs, executor)
    if times is not None:
        return ReorganizationSamples(seed, events, samples, asked, amounts)
    arrived = samples[np.isfinite(samples)]
    asked = np.linspace(0, 3 * arrived.mean() if len(arrived) else plan.warm_up, 301)
    return ReorganizationSamples(seed, events, samples, asked, partial(_replay, plan, asked, runs))


def _switch(
    plan: _pool_runs.Plan, times: Floats, runs: int, executor: Executor | None
) -> tuple[Floats, Floats, int]:
    distinct, place = np.unique(times, return_inverse=True)
    parts = spread(partial(_pool_runs.run_batch, plan, distinct), batches(runs, executor), executor)
    arrivals, sums, events = zip(*parts, strict=True)
    # The sums are of whole and half numbers, so how they were batched does not show.
    return np.concatenate(arrivals), np.sum(sums, axis=0)[place] / runs, sum(events)


def _replay(plan: _pool_runs.Plan, times: Floats, runs: int) -> Floats:
    return _switch(plan, times, runs, None)[1]


def _shares(starts: Floats, ranges: list[range]) -> list[_runs.Share]:
    return [
        _runs.Share(batch, starts[batch.start : batch.stop] if len(starts) > 1 else starts)
        for batch in ranges
    ]


def _seed(seed: object) -> int:
    if seed is None:
        return secrets.randbits(53)  # which a reader of JSON keeps exactly
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ModelError(f"seed must be an integer, 0 or more, or None, not {seed!r:.80}")
    return int(seed)


def _limit(max_events: float) -> int:
    if positive("max_events", max_events, allow_inf=True) >= 2**53:
        return 2**62
    return whole("max_events", max_events, 1)


def _check_size(size: float, max_memory: float) -> None:
    if size > positive("max_memory", max_memory, allow_inf=True):
        raise TooLargeError(
            f"the samples need about {size:.2g} bytes, over the limit max_memory={max_memory:g} "
            "bytes. Raise max_memory, or ask for fewer runs or times",
            limit="max_memory",
        )
