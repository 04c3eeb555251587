"""Read a rate as a Python lambda, so that mesolve's parser and evaluators play no part."""

import numpy as np

_NAMES = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "abs")}
_NAMES |= {"min": np.minimum, "max": np.maximum}


def function(text, names):
    """Only the audit's own texts come here. They avoid chained comparisons, `and` and `or`."""
    return eval(f"lambda {', '.join(names)}: {text}", dict(_NAMES))


def evaluate(text, **columns):
    arrays = [np.asarray(column, dtype=float) for column in columns.values()]
    return function(text, columns)(*arrays) + np.zeros_like(arrays[0])
