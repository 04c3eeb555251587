import math

import pytest

from examples import reorganization


def test_active_polymers_are_sooner_at_every_exchange():
    times = reorganization.main()
    assert times[math.inf] == pytest.approx([198.7, 9038.6], abs=0.05)
    assert times[0.001] == pytest.approx([17003.7, 146126.1], rel=1e-5)
    assert all(equilibrium > 8 * active for active, equilibrium in times.values())
