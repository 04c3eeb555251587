"""Leaving out what has no bearing on a first passage."""

from dataclasses import replace

from mesolve._models.draws import Draw
from mesolve._models.expression import Expression
from mesolve._models.jumps import Jump
from mesolve._models.process import Process


def essential(process: Process, target: Expression) -> Process:
    """The process without the variables that have no bearing on reaching the target or the end."""
    names, count = set(target.names | (process.until or target).names), -1
    for event in process.events:  # which are few, and are all kept
        names.update(event.condition.names, *({name, *value.names} for name, value in event.values))
    while count < len(names):
        count, kept = len(names), [i for i, n in enumerate(process.variables) if n in names]
        jumps = [_only(jump, kept) for jump in process.jumps]
        jumps = [jump for jump in jumps if any(jump.change) or jump.sizes]
        names.update(*(jump.names for jump in jumps))
    if len(kept) in (0, len(process.variables)):
        return process
    return replace(
        process,
        variables=tuple(process.variables[i] for i in kept),
        start=tuple(process.start[i] for i in kept),
        jumps=tuple(jumps),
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
