"""Leaving out what has no bearing on a first passage."""

from dataclasses import replace

from mesolve._models.expression import Expression
from mesolve._models.process import Process


def essential(process: Process, target: Expression) -> Process:
    """The process without the variables that have no bearing on reaching the target or the end."""
    names, count = set(target.names | (process.until or target).names), -1
    while count < len(names):
        count, kept = len(names), [i for i, n in enumerate(process.variables) if n in names]
        jumps = [jump for jump in process.jumps if any(jump.change[i] for i in kept)]
        names.update(*(jump.rate.names | (jump.fan or jump.rate).names for jump in jumps))
    if len(kept) in (0, len(process.variables)):
        return process
    return replace(
        process,
        variables=tuple(process.variables[i] for i in kept),
        start=tuple(process.start[i] for i in kept),
        jumps=tuple(replace(j, change=tuple(j.change[i] for i in kept)) for j in jumps),
    )
