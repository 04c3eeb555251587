import ast
import math
import re
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mesolve as ms
from mesolve._models.parser import parse


def value(text, **values):
    return float(parse(text, values, "the rate").evaluate(values))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x", 7),
        ("-x ** 2", -9),
        ("2 * x ^ 2 + 1", 19),
        ("2 ** x ** 2", 512),
        ("2 ** -x * 8", 1),
        ("x - 2 - 1", 0),
        ("12 / x / 2", 2),
        ("-7 // x", -3),
        ("-7 % x", 2),
        ("(x > 1) + (x > 2)", 2),
        ("1 < x < 3", 0),
        ("1 < x <= 3 != 4", 1),
        ("(5 < x) < 3", 1),
        ("x and 5", 1),
        ("0 and x or x", 1),
        ("not x == 2 and x", 1),
        ("min(5, x, 4) * max(1, 2)", 6),
        ("abs(-x) + sqrt(4) + log(exp(1.5e0)) + sin(0) + cos(0) + .5", 8),
    ],
)
def test_meaning(text, expected):
    assert math.isclose(value(text, x=3), expected, rel_tol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends too soon"),
        ("(x", "ends too soon"),
        ("x = 1", "compare with =="),
        ("2x", "unexpected 'x'"),
        ("x.real", r"unexpected '\.'"),
        ("x[0]", r"unexpected '\['"),
        ("__import__('os')", "unknown function"),
        ("x if x else 1", "unexpected 'if'"),
        ("exp(x, x)", "one argument"),
        ("min(x)", "two or more"),
        ("birht * x", "did you mean 'birth'"),
        ("9 ** 9 ** 9", "exponent"),
        ("x ** 1000", "exponent"),
        ("1e999", "finite"),
        ("x + 1 / 0", "constant part"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 500 + "x", "nested"),
        ("x" + "+x" * 900, "nested"),
        ("x" + " " * 3000, "characters"),
        ("(0<" * 14 + "x" + "<1)" * 14, "operations"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(ms.ModelError, match=message):
        value(text, x=3, birth=1)


def test_look_alike_names_are_told_apart():
    with pytest.raises(ms.ModelError, match="only looks like"):
        value("\N{MICRO SIGN}", **{"\N{GREEK SMALL LETTER MU}": 1})


ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Constant, ast.Name, ast.Call)


def python_value(text):
    """What Python makes of the text at x = 2, or None unless it is plain, finite arithmetic."""
    # Python has more forms than these: shifts, an ellipsis, a last comma, and "1or x".
    if re.search(r"<<|\.\.\.|, *\)|\) *\(|[\d.](or|not)", text):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.replace("^", "**").strip(), mode="eval").body
    except SyntaxError:
        return None
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.expr)]
    if not all(isinstance(node, ARITHMETIC) for node in nodes):
        return None
    for node in nodes:
        if isinstance(node, ast.Constant):
            node.value = float(node.value)
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    try:
        values = {
            node: float(eval(ast.unparse(node), {"__builtins__": {"min": min}, "x": 2.0}))
            for node in nodes
            if node not in functions
        }
    except (ArithmeticError, NameError, TypeError):
        return None
    powers = [node.right for node in nodes if isinstance(getattr(node, "op", None), ast.Pow)]
    modest = all(abs(values[power]) <= 100 for power in powers)
    return values[tree] if modest and all(map(math.isfinite, values.values())) else None


TOKENS = st.sampled_from([*"x1+-*/%^<(), .e", "not", "or", "min", "=="])
SENTENCES = st.recursive(
    st.sampled_from(["x", "1", "3", ".5", "1e1"]),
    lambda parts: st.builds(
        str.format,
        st.sampled_from(
            [f"{{}}{op}{{}}" for op in [*"+-*/%^<", "**", "//", "=="]]
            + ["({})", "-{}", "(not {})", "min({}, {})", "(0 < ({}) or 0 < ({}))"]
        ),
        parts,
        parts,
    ),
    max_leaves=8,
)
SLIPS = st.builds(
    lambda text, at, token: text[:at] + token + text[at:], SENTENCES, st.integers(0, 12), TOKENS
)


@settings(max_examples=600)
@given(st.one_of(SENTENCES, SLIPS, st.lists(TOKENS, max_size=12).map("".join)))
def test_text_is_refused_only_where_python_has_no_value_for_it(text):
    expected = python_value(text)
    try:
        found = value(text, x=2)
    except ms.ModelError:
        if expected is not None:
            raise
    else:
        # Python's "or" gives an operand, not 1, and its "//" and "%" round otherwise.
        if expected is not None and not re.search(r"or(?! 0 <)|//|%", text):
            assert math.isclose(found, expected, rel_tol=1e-9, abs_tol=1e-12)
