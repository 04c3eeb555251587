"""Published values are reproduced, and the script that says so can fail."""

from validation import published


def test_tandem_queue():
    assert published.main([]) == 0


def test_dsmts(data):
    assert max(units for _, units in published.dsmts_misfits(data)) <= 1


def test_a_wrong_last_digit_is_a_mismatch(monkeypatch, capsys):
    monkeypatch.setitem(published.TANDEM, 5, ("5.679249959967679", "0.3352605621"))
    assert published.main([]) == 1
    assert "MISMATCH tandem queue, c = 5: full" in capsys.readouterr().out
