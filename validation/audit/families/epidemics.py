"""Finite populations that look like branching processes for a long way."""

from validation.audit.case import Chain, certain, chance, counter, joint, passage, spread, steady
from validation.audit.oracles import closed
from validation.audit.oracles.line import Line


def _sir(people, infected, reproduction):
    jumps = [({"S": -1, "I": 1}, f"{reproduction} * S * I / {people}"), ({"I": -1}, "I")]
    return Chain({"S": people - infected, "I": infected}, jumps)


def _outbreak(draw, people, reproduction):
    infected = draw.count(1, 4)
    chain = _sir(people, infected, reproduction)
    duration, final = closed.outbreak(people - infected, infected, reproduction / people)
    if draw.sometimes(0.5):
        return passage(chain, certain(duration), "I == 0")
    return steady(chain, [joint(final), *spread("S", *final.moments["S"])])


def outbreak(draw):
    people = draw.size(500, 2000) if draw.sometimes(0.06) else draw.size(100, 500)
    return _outbreak(draw, people, draw.real(0.8, 4))


def minor_outbreak(draw):
    return _outbreak(draw, draw.size(1e3, 1e6), draw.real(0.1, 0.7))


def large_outbreak(draw):
    """No oracle has the duration, but the epidemic surely ends."""
    chain = _sir(draw.size(1e4, 1e6), draw.count(1, 4), draw.real(1.2, 4))
    return passage(chain, [chance(1)], "I == 0")


def _sis(draw, people, reproduction, top):
    up = f"{reproduction} * x * ({people} - x) / {people}"
    chain = counter(up, "x", draw.count(1, 10), "x == 0")
    return passage(chain, certain(*Line(chain, 1, min(people, top), cut=True).lifetime()))


def endemic(draw):
    people = draw.size(100, 5000)
    return _sis(draw, people, draw.scale(0.9, 3), people)


def fading(draw):
    return _sis(draw, draw.size(1e3, 1e6), draw.real(0.5, 0.98), 4000)


def barely_endemic(draw):
    """A well some way from extinction, in a population far larger than the well."""
    people = draw.size(1e4, 1e6)
    excess = draw.real(0.5, 5)
    return _sis(draw, people, round(1 + excess / people**0.5, 6), int((excess + 11) * people**0.5))


EPIDEMICS = [outbreak, minor_outbreak, endemic, fading, barely_endemic, large_outbreak]
EPIDEMICS += [outbreak, minor_outbreak, endemic, fading, barely_endemic]
