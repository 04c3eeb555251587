"""Leaving out what has no bearing on a question."""

from collections.abc import Iterable
from dataclasses import replace

from mesolve._models.draws import Draw
from mesolve._models.expression import ZERO
from mesolve._models.jumps import Jump
from mesolve._models.process import Process


def essential(process: Process, wanted: Iterable[str]) -> Process:
    """The process without the variables that have no bearing on these names, or on the end."""
    names = upstream(process, wanted)
    kept = [name for name in process.variables if name in names]
    return restricted(process, kept) if 0 < len(kept) < len(process.variables) else process


def upstream(process: Process, wanted: Iterable[str]) -> set[str]:
    """These names, and all that have a bearing on them or on the end."""
    names, count = {*wanted, *(process.until or ZERO).names}, -1
    for event in process.events:  # which are few, and are all kept
        names.update(event.condition.names, *({name, *value.names} for name, value in event.values))
    while count < len(names):
        count, kept = len(names), [name for name in process.variables if name in names]
        names.update(*(jump.names for jump in restricted(process, kept).jumps))
    return names


def restricted(process: Process, names: list[str]) -> Process:
    """On these variables, in this order, with the jumps that change them."""
    kept = [process.variables.index(name) for name in names]
    jumps = (_only(jump, kept) for jump in process.jumps)
    return replace(
        process,
        variables=tuple(names),
        start=tuple(process.start[i] for i in kept),
        jumps=tuple(jump for jump in jumps if any(jump.change) or jump.sizes),
    )


def _only(jump: Jump, kept: list[int]) -> Jump:
    sizes = tuple(jump.sizes[i] for i in kept) if jump.varies[kept].any() else ()
    read, draws = set[str]().union(*(size.names for size in sizes)), list[Draw]()
    for draw in reversed(jump.draws):
        if draw.name in read:
            read, draws = read | draw.names, [draw, *draws]
    return replace(
        jump, change=tuple(jump.change[i] for i in kept), sizes=sizes, draws=tuple(draws)
    )
