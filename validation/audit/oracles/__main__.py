"""Check the oracles against known values, and against each other."""

import math
import sys
from decimal import Decimal

import numpy as np

from validation.audit.case import Chain, counter
from validation.audit.families.bistable import toggle_chain
from validation.audit.families.large import rectangle_chain
from validation.audit.families.passages import tandem_chain
from validation.audit.families.switches import microtubule_chain
from validation.audit.oracles import closed, exact, laws, timed
from validation.audit.oracles.box import Box
from validation.audit.oracles.line import Line


def known():
    """Each value found, and its reference to the digits that are known."""
    yield Line(counter("1", "10 * (x > 0)"), 0, 19).lifetime()[0], "1.2345679012346e19"
    trap = Line(counter("(1 + 99 * (x >= 260)) * (x < 560)", "10 * (x > 0)", 1), 1, 560)
    yield trap.lifetime()[0], "1.111e40"
    yield trap.occupation().moments["x"][0], "559.889"
    smooth = counter("x * (0.5 + x / 2000) * (x < 20000)", "x * (1 + x * x / 16e6)", 5)
    yield Line(smooth, 1, 20000).lifetime()[0], "2.6e242"
    allee = counter("x * (0.5 + x / 300) * (x < 1400)", "x * (1 + x * x / 360000)", 5, "x == 0")
    yield Line(allee, 1, 1400).slowest_mode()[2].ln(), "-50.109"
    duration, final = closed.outbreak(1999, 1, 2 / 2000)
    yield duration, "9.733864332"
    yield final.moments["S"][0], "1204.506715"
    yield closed.microtubule(40, 400, 0.02, 0.1, 400).moments["L"][0], "4001"
    yield closed.progeny(0.9, 1).moments["R"][0], "10.000000000000"
    toggle = Box(toggle_chain(100, 100, 30, 4), x=215, y=215)
    yield toggle.stationary().moments["y"][0], "50.44371369"
    yield math.exp(closed.erlang_curves(100, 1, 100)["cdf"]), "0.5132987983"
    yield timed.integral("0.01 * min(1, 0.6 + abs(t - 37))", 100, [(37, 0.4)]), "0.99840000000000"
    peaks = [(4 * math.pi * k, 0.014) for k in range(9)]
    yield timed.integral("exp(-0.05 * t + 20000 * (cos(t / 2) - 1))", 100, peaks), "0.05775"
    tandem = Box(tandem_chain(5), a=5, b=5, phase=2).stationary().moments
    yield tandem["a"][0] + tandem["b"][0], "5.6792499599677"
    full = Box(tandem_chain(7), "a == 7", a=7, b=7, phase=2)
    yield math.exp(full.at(0.2)[1]["cdf"]), "0.2969271805"


def differences():
    """A name, and the disagreement between two oracles."""
    chain = microtubule_chain(4, 30, 0.2, 0.5, 30)
    box = Box(chain, L=2000, s=1)
    yield "microtubule", _apart(box, box.stationary(), closed.microtubule(4, 30, 0.2, 0.5, 30))
    axes = [(1.1, 1, 30, 7), (0.5, 0.55, 20, 11)]
    box, times = Box(rectangle_chain(axes), x=30, y=20), closed.rectangle(axes)
    x, y = np.indices(times.shape).reshape(2, -1) + 1
    yield "rectangle", _apart(box, box.occupation(), laws.table(times.ravel(), x=x, y=y))
    box = Box(Chain({"x": 0}, [({"x": 1}, "3"), ({"x": 20}, "0.01"), ({"x": -1}, "x")]), x=300)
    yield "bursts", _apart(box, box.stationary(), laws.product(x=closed.bursts(3, 0.01, 20, 300)))
    chain = counter("0.6 * x", "x", 9, "x == 0")
    box = Box(chain, x=200)
    for time in (0.01, 3, 200):
        logs = closed.branching_curves(0.6, 1, 9, time)
        for name, log in box.at(time)[1].items():
            yield f"branching {name}", abs(logs[name] - log) / max(1, -log)
    line = Line(chain, 1, 200, cut=True)
    yield "variance", abs(float(line.lifetime()[1]) - box.lifetime()[1])
    yield "decay rate", abs(float(line.slowest_mode()[0]) - 0.4)
    chain = counter("x * (0.7 + x / 26) * (x < 150)", "x * (1 + x * x / 3600)", 2, "x == 0")
    rate, _, share = Line(chain, 1, 150).slowest_mode()
    time = round((45 - float((share * rate).ln())) / 0.2)
    logs = Box(chain, x=150).at(time)[1]
    yield "plateau sf", abs(float(share.ln() - time * rate) - logs["sf"])
    yield "plateau pdf", abs(float((share * rate).ln() - time * rate) / logs["pdf"] - 1)
    rates = [[0, 2, 0], [5, 0, 2], [0, 5, 0]]
    mean = Line(counter("2", "5 * (x > 0)"), 0, 1).lifetime()[0]
    yield "fractions", abs(float(sum(exact.visits(rates, range(2), [1, 0]))) - float(mean))
    chain = counter("3 * (x < 8)", "x")
    box = Box(chain, x=8)
    yield "stepped", _apart(box, box.at(2)[0], timed.stepped(chain, 8, [0, 0.5, 2]))
    yield "smooth", _apart(box, box.at(2)[0], timed.smooth(chain, 8, 2))


def _apart(box, first, second):
    columns = {name: column.astype(int) for name, column in box.columns.items()}
    return second.distance(columns, np.transpose(list(columns.values())), first.at(columns))


def main():
    results = []
    for value, text in known():
        unit = Decimal(10) ** Decimal(text).as_tuple().exponent
        results.append((abs(Decimal(value) - Decimal(text)) <= unit, f"{value:.15g} is {text}"))
    results += [(gap < 5e-13, f"{name}: {gap:.1e} apart") for name, gap in differences()]
    for passed, line in results:
        print("ok  " if passed else "FAIL", line)
    return 0 if all(passed for passed, _ in results) else 1


if __name__ == "__main__":
    sys.exit(main())
