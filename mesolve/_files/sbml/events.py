"""Events without delay.

A `Model` fires events that are due together in the order listed, each from the state that the
last one left. SBML can ask for more, and that is refused wherever it could matter.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import permutations, product
from typing import Any, NamedTuple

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

    @property
    def at_start(self) -> bool:
        return self.source.getLevel() == 3 and not self.source.getTrigger().getInitialValue()


class _Window(NamedTuple):
    """Bounds on one quantity, all of which hold. Each says whether it is strict."""

    quantity: Expression
    lows: list[tuple[Expression, bool]]
    highs: list[tuple[Expression, bool]]


def events(scope: Scope) -> list[tuple[str, dict[str, int | str], bool]]:
    read, written = [], []
    for index, source in enumerate(scope.model.getListOfEvents(), 1):
        label = f"event {source.getId() or index!r}"
        with blame(label):
            event = _read(label, source, scope)
            values = {name: _written(name, node, scope) for name, node in event.values.items()}
            if values:
                read.append(event)
                written.append((text(event.trigger), values, event.at_start))
    for first, second in permutations(read, 2):
        if cause := _clash(first, second):
            message = f"{first.label} and {second.label} may be due together, and then {cause}"
            for condition in _apart(first, second, scope):
                scope.need(condition, message)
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


def _apart(first: _Event, second: _Event, scope: Scope) -> list[Expression]:
    """Conditions on the parameters under which two triggers never turn true together."""
    first, second = sorted((first, second), key=lambda event: TIME not in event.trigger.names)
    ones, others = (
        [_windows(part, scope) for part in _parts(event.trigger, "or")] for event in (first, second)
    )
    if TIME in first.trigger.names - second.trigger.names:  # no jump falls on a given later time
        return [_any(apply(">", t, 0) for t in _opening(one)) for one in ones if second.at_start]
    return [
        _any(
            [apply("!=", a, b) for a, b in product(_opening(one), _opening(other))]
            + [gap for a, b in product(one, other) for gap in _gaps(a, b)]
        )
        for one, other in product(ones, others)
    ]


def _parts(node: Expression, op: str) -> list[Expression]:
    return [part for arg in node.args for part in _parts(arg, op)] if node.op == op else [node]


def _windows(trigger: Expression, scope: Scope) -> list[_Window]:
    """One for each quantity that is compared. A part of another form is a quantity of its own."""
    found: dict[Expression, _Window] = {}
    for part in _parts(trigger, "and"):
        op, (left, right) = "", (part, ZERO)
        if part.op in ("<", "<=", ">", ">=", "==") and any(map(scope.is_fixed, part.args)):
            op, (left, right) = part.op, part.args
            if not scope.is_fixed(right):
                op, left, right = op.translate(str.maketrans("<>", "><")), right, left
        window = found.setdefault(left, _Window(left, [], []))
        window.lows.extend([(right, op == ">")] * (op in (">", ">=", "==")))
        window.highs.extend([(right, op == "<")] * (op in ("<", "<=", "==")))
    return list(found.values())


def _opening(windows: list[_Window]) -> list[Expression]:
    """The one time at which they can turn true, if they bound nothing but the time."""
    if [window.quantity for window in windows] != [named(TIME)]:
        return []
    return [reduce(partial(apply, "max"), (low for low, _ in windows[0].lows), ZERO)]


def _gaps(one: _Window, other: _Window) -> list[Expression]:
    """Conditions, each of which keeps two windows from holding at once."""
    pairs = [*product(one.highs, other.lows), *product(other.highs, one.lows)]
    # On the time, one that opens after a bound is due at the instant of one that holds only there.
    exact = TIME not in one.quantity.names
    return [
        apply("<=" if below or (above and exact) else "<", high, low)
        for (high, below), (low, above) in pairs
        if one.quantity == other.quantity
    ]


def _any(conditions: Iterable[Expression]) -> Expression:
    return reduce(partial(apply, "or"), conditions, ZERO)
