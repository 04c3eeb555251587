import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mesolve._models.parser import parse
from mesolve._models.polynomials import at_most_zero, enclosure

INF = math.inf
TERMS = [
    "x", "y", "x * y", "x * (x - 1)", "sqrt(x)", "(x + y) ** 1.5", "x / (3 + x)", "x % 3", "1",
    "9 / (1 + (y / 4) ** 4)", "min(x, 5)", "max(x - y, 0)", "abs(x - 7)", "x * (y > 2)",
    "log(1 + x)", "(x - y) ** 2", "x * y / (1 + x + y)",
]  # fmt: skip
RANGES = [(0, 0), (0, 5), (0, INF), (1, INF), (4, 30), (50, INF), (10**6, INF)]


def proven(text, **cell):
    return at_most_zero(enclosure(parse(text, ["x", "y"], "rate"), cell), cell)


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(st.sampled_from(TERMS), st.sampled_from([-9, -1, -0.1, 0.1, 1])),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(RANGES),
    st.sampled_from(RANGES),
)
def test_what_is_proven_holds_at_every_point(terms, xs, ys):
    node, cell = (
        parse(" + ".join(f"{c} * ({t})" for t, c in terms), "xy", "rate"),
        {"x": xs, "y": ys},
    )
    offsets = np.append(np.arange(12), 3.0 ** np.arange(3, 15))
    x, y = np.meshgrid(*(np.minimum(low + offsets, high) for low, high in (xs, ys)))
    values, polynomial = node.evaluate({"x": x, "y": y}), enclosure(node, cell)
    low, high = np.zeros((2, *x.shape))
    size = sum(abs(c * parse(t, "xy", "rate").evaluate({"x": x, "y": y})) for t, c in terms) + 0 * x
    for monomial, ends in polynomial.items():
        value = (
            math.prod({"x": x, "y": y}[name] ** float(power) for name, power in monomial) + 0 * x
        )
        low, high = (
            total + np.where(value > 0, float(end), 0) * value
            for total, end in zip((low, high), ends, strict=True)
        )
        size += value * min(max(map(abs, map(float, ends))), 100)
    assert np.all((low - 1e-13 * size <= values) & (values <= high + 1e-13 * size))
    assert not at_most_zero(polynomial, cell) or np.all(values <= 1e-13 * size)


@pytest.mark.parametrize(
    ("text", "least"),
    [
        ("0.9 * x - x + 5", 51),
        ("x * (x - 1) - x * (x - 1)", 0),
        ("3 * x * x - 0.01 * x * (x - 1) * (x - 2)", 304),
        ("x ** 1.5 - 0.1 * x * x", 101),
        ("0.9 - x / (10 + x)", 91),
    ],
)
def test_a_sign_far_out_is_proven_from_where_it_holds(text, least):
    assert proven(text, x=(least, INF))
    assert not least or not proven(text, x=(least - 3, INF))
