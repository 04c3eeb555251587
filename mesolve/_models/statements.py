"""Jumps and events as users write them: their checks, and their parsed form."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from mesolve._models.draws import Draw, is_whole
from mesolve._models.expression import TIME, ZERO, Expression
from mesolve._models.jumps import Jump
from mesolve._models.parser import is_name, parse, parse_draw
from mesolve._models.process import Event
from mesolve._support.checks import finite, known, non_negative, whole
from mesolve._support.errors import ModelError

Value = TypeVar("Value")
Statement = tuple[Any, ...]
_WATCHED = 50  # events on the state, each of which has a bit in a whole float


class FrozenMap(Mapping[str, Value]):
    """A read-only mapping that, unlike a mapping proxy, can be pickled and hashed."""

    def __init__(self, items: Mapping[str, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def by_name(what: str, mapping: object) -> Mapping[str, Any]:
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{what} must map names to numbers, not {mapping!r:.80}")
    for name in mapping:
        if name == TIME:
            raise ModelError(f"{TIME!r} in {what} is reserved for the time; rename it")
        if not is_name(name):
            raise ModelError(
                f"{name!r} in {what} cannot be a name: use letters, digits and underscores, with "
                "no digit first, as in k_plus, and none of 'and', 'or', 'not'"
            )
    return mapping


def listed(what: str, items: object, form: str) -> Sequence[object]:
    if isinstance(items, str) or not isinstance(items, Sequence):
        raise ModelError(f"{what} must be a list of {form} pairs, not {items!r:.80}")
    return items


def checked_jump(jump: object, what: str, variables: Mapping[str, int]) -> Statement:
    if not (isinstance(jump, Sequence) and len(jump) in (2, 3) and isinstance(jump[0], Mapping)):
        raise ModelError(f"{what} must be a pair such as ({{'x': +1}}, 'k * x'), not {jump!r:.80}")
    steps, rate = _counts(jump[0], "change", what, variables, None), jump[1]
    if not any(steps.values()):
        raise ModelError(f"{what} changes nothing; give it a change, or remove it")
    pair = steps, rate if isinstance(rate, str) else finite(f"the rate of {what}", rate)
    if len(jump) == 2:
        return pair
    if not isinstance(jump[2], Mapping):
        raise ModelError(
            f"the third part of {what} must name draws, as in {{'k': 'geometric(5)'}}, not "
            f"{jump[2]!r:.80}"
        )
    return (*pair, FrozenMap(by_name(f"the draws of {what}", jump[2]))) if jump[2] else pair


def checked_event(event: object, what: str, variables: Mapping[str, int]) -> Statement:
    parts = tuple(event) if isinstance(event, Sequence) else ()
    kinds = (str, Mapping, bool)
    if len(parts) not in (2, 3) or not all(map(isinstance, parts, kinds)) or not parts[1]:
        raise ModelError(f"{what} must be a pair such as ('t >= 5', {{'x': 0}}), not {event!r:.80}")
    pair = parts[0], _counts(parts[1], "value", what, variables, 0)
    return (*pair, False) if parts[2:] == (False,) else pair


def jump_of(
    jump: Statement, what: str, variables: tuple[str, ...], parameters: Mapping[str, float]
) -> Jump:
    change, source, *third = jump
    moves = (f"{n} by {s:.40}" if isinstance(s, str) else f"{n} {s:+d}" for n, s in change.items())
    label, names = f"{what} ({', '.join(moves)} at {source!r:.80})", [*variables, *parameters, TIME]
    rate, draws = parse(source, names, f"the rate of {what}"), list[Draw]()
    if rate.names <= parameters.keys():
        non_negative(f"the rate of {label}", float(rate.evaluate(parameters)))
    for name, text in third[0].items() if third else ():
        if name in names:
            raise ModelError(f"the draw {name!r} of {what} is also a variable or a parameter")
        draw = parse_draw(name, text, names, f"the draw {name} of {what}")
        _require_timeless(draw, f"the draw {name} of {what}")
        names, draws = [*names, name], [*draws, draw]
    steps, sizes, counted = [0] * len(variables), [ZERO] * len(variables), ZERO.names
    for i, name in enumerate(variables):
        step, about = change.get(name, 0), f"the change of {name} in {what}"
        size = _require_timeless(parse(step, names, about), about)
        if size.names <= parameters.keys() and is_whole(size).evaluate(parameters):
            steps[i], counted = round(float(size.evaluate(parameters))), counted | size.names
        else:
            sizes[i] = size
    read = ZERO.names.union(*(size.names for size in sizes), *(draw.names for draw in draws))
    for name in (draw.name for draw in draws if draw.name not in read):
        raise ModelError(f"no change of {what} uses its draw {name!r}")
    varying = tuple(sizes) * (set(sizes) != {ZERO})
    return Jump(tuple(steps), rate, label, varying, tuple(draws), counted)


def events_of(
    statements: Sequence[Statement], variables: tuple[str, ...], parameters: Mapping[str, float]
) -> tuple[Event, ...]:
    names, events = [*variables, *parameters, TIME], []
    for number, (text, assigned, *third) in enumerate(statements, 1):
        label = f"event {number} (when {text:.80})"
        condition = parse(text, names, f"the condition of event {number}")
        if TIME in condition.names and not condition.names.isdisjoint(variables):
            raise ModelError(f"{label} must be on the time or on the state, not on both")
        abouts = {name: f"the value of {name} in event {number}" for name in assigned}
        values = (
            (name, _require_timeless(parse(assigned[name], names, about), about))
            for name, about in abouts.items()
        )
        events.append(Event(condition, tuple(values), label, *third))
    if sum(not event.timed for event in events) > _WATCHED:
        raise ModelError(f"a model may have at most {_WATCHED} events on the state")
    return tuple(events)


def _counts(
    given: Mapping[str, Any], kind: str, what: str, variables: Mapping[str, int], least: int | None
) -> FrozenMap[int | str]:
    for name in given:
        known("variable", name, variables, what)
    return FrozenMap(
        {
            name: v if isinstance(v, str) else whole(f"the {kind} of {name} in {what}", v, least)
            for name, v in given.items()
        }
    )


Part = TypeVar("Part", Expression, Draw)


def _require_timeless(part: Part, what: str) -> Part:
    if TIME in part.names:
        raise ModelError(f"{what} depends on the time t; only rates and conditions may")
    return part
