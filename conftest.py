"""Settings shared by the tests and the docstring examples."""

import os
import signal
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import mesolve

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
# A background job inherits an ignored SIGINT, under which the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _names_and_figures(doctest_namespace):
    doctest_namespace.update(ms=mesolve, np=np)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def data():
    """The folder of published reference data, which is not ours to ship."""
    folder = os.environ.get("MESOLVE_DATA")
    if not folder:
        pytest.skip("set MESOLVE_DATA to the folder that holds dsmts/ and gardner2011/")
    return Path(folder)
