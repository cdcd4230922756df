"""Public names, arguments, flags and settings are promises: they may be added to, and never taken away."""

from promises.surface import PINNED, surface


def test_nothing_that_was_promised_is_gone():
    assert set(PINNED.read_text().splitlines()) - surface() == set()


def test_nothing_is_public_by_accident():
    assert surface() - set(PINNED.read_text().splitlines()) == set()
