from examples import check_simulator


def test_only_the_short_step_passes():
    results = check_simulator.main()
    assert results[0.4].distance > results[0.2].distance > 0.02 > 0.01 > results[0.01].distance
    assert results[0.2].pvalue < 1e-10
    assert results[0.01].pvalue > 0.01
