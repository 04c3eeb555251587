"""Events without delay.

A `Model` fires events that are due together in the order listed, each from the state that the
last one left. SBML can ask for more, and that is refused wherever it could matter.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

from mesolve._files.sbml.formulas import apply, blame, text, value
from mesolve._files.sbml.loaded import count
from mesolve._files.sbml.scope import Scope
from mesolve._models.expression import TIME, ZERO, Expression, named, number
from mesolve._support.errors import ModelError


@dataclass(frozen=True)
class _Event:
    label: str
    source: Any
    trigger: Expression
    values: dict[str, Expression]

    @property
    def reads(self) -> frozenset[str]:
        return frozenset().union(*(node.names for node in self.values.values()))


def events(scope: Scope) -> list[tuple[str, dict[str, int | str], bool]]:
    read, written = [], []
    for index, source in enumerate(scope.model.getListOfEvents(), 1):
        label = f"event {source.getId() or index!r}"
        with blame(label):
            event = _read(label, source, scope)
            values = {name: _written(name, node, scope) for name, node in event.values.items()}
            at_start = source.getLevel() == 3 and not source.getTrigger().getInitialValue()
            if values:
                read.append(event)
                written.append((text(event.trigger), values, at_start))
    for first, second in permutations(read, 2):
        if cause := _clash(first, second):
            scope.need(
                _apart(first.trigger, second.trigger, scope),
                f"{first.label} and {second.label} may be due together, and then {cause}",
            )
    return written


def _read(label: str, source: Any, scope: Scope) -> _Event:
    if source.isSetDelay():
        raise ModelError("it has a delay, which a master equation cannot remember")
    if not source.isSetTrigger():
        raise ModelError("it has no trigger")
    trigger = scope.formula(source.getTrigger().getMath())
    if TIME in trigger.names and trigger.names - {TIME, *scope.parameters}:
        raise ModelError("its trigger reads both the time and the state; it may read only one")
    values, sizes = {}, set[str]()
    for setting in source.getListOfEventAssignments():
        id = setting.getVariable()
        element = scope.element(id)
        if id in scope.rules or not hasattr(element, "getConstant") or element.getConstant():
            raise ModelError(f"it sets {id!r}, which is constant or has a rule")
        if (name := scope.switches.get(id) or scope.names[id]) in values:
            raise ModelError(f"it sets {id!r} twice")
        if id in scope.switches:
            scope.meaning(id)  # which checks the value
            values[name] = number(scope.settings[id].index(setting) + 1)
        else:
            values[name] = apply("*", scope.formula(setting.getMath()), scope.size(id))
            sizes |= scope.size(id).names
    if sizes & values.keys():
        raise ModelError("it sets both a concentration and the size of its compartment")
    return _Event(label, source, trigger, values)


def _written(name: str, node: Expression, scope: Scope) -> int | str:
    if TIME in node.names:
        raise ModelError(f"the value that it gives {name} reads the time")
    if scope.is_fixed(node):
        amount = count(f"the amount that it gives {name}", value(node, scope.parameters))
        if not node.names:
            return amount
    return text(node)


def _clash(first: _Event, second: _Event) -> str | None:
    """Why the second could not simply follow the first."""
    changed, source = first.values.keys(), second.source
    watched, used = changed & second.trigger.names, changed & second.reads
    if used and source.getUseValuesFromTriggerTime():
        return f"the second needs the value of {min(used)} from before the first"
    if watched and source.getLevel() == 3 and not source.getTrigger().getPersistent():
        return "the first can cancel the second, whose trigger is not persistent"
    ranked = first.source.isSetPriority() or source.isSetPriority()
    if ranked and (watched or used or changed & second.values.keys()):
        return "their priorities matter"
    return None


def _apart(first: Expression, second: Expression, scope: Scope) -> Expression:
    """A condition on the parameters under which two triggers never turn true together."""
    one, other = _threshold(first, scope), _threshold(second, scope)
    times = [found[2] for found in (one, other) if found and found[:2] == (named(TIME), True)]
    if len(times) == 2:
        return apply("!=", *times)
    if times and not all(TIME in trigger.names for trigger in (first, second)):
        return apply(">", times[0], 0)  # later on, no jump falls on a given time
    if one and other and one[0] == other[0] and one[1] != other[1]:
        return apply(">" if one[1] else "<", one[2], other[2])
    return ZERO


def _threshold(trigger: Expression, scope: Scope) -> tuple[Expression, bool, Expression] | None:
    """What is compared, whether it must be above the bound, and the bound."""
    if trigger.op in ("<", "<=", ">", ">="):
        (left, right), above = trigger.args, trigger.op.startswith(">")
        if scope.is_fixed(right):
            return left, above, right
        if scope.is_fixed(left):
            return right, not above, left
    return None
