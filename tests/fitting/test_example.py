"""The example finds the model that made its data."""

import runpy
from pathlib import Path


def test_the_true_model_wins():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "compare_models.py"))
    (name, best), (_, second), *_ = example["fit_all"]().items()
    low, high = best.interval("k")
    assert name == "3-step"
    assert low < 0.008 < high
    assert second.aic > best.aic + 2
