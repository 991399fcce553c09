import pytest
from hypothesis import given
from hypothesis import strategies as st

from nora import NoraError
from nora.acquisition.timing import Scanner


def test_flyback_caps_the_gain():
    scanner = Scanner(15840, 1)
    assert scanner.frame_rate_hz(512) == pytest.approx(30)
    assert scanner.frame_rate_hz(64) == pytest.approx(198)


@pytest.mark.parametrize(
    ("scanner", "lines"),
    [
        (Scanner(1 / 41.6e-6, 5.075), 122),
        (Scanner(10000, 1), 10),
        (Scanner(10000, 1.01), 12),
        (Scanner(10000, 1.01, bidirectional=False), 11),
        (Scanner(10000, 0), 0),
    ],
)
def test_moves_round_up_to_whole_mirror_periods(scanner, lines):
    assert scanner.whole_lines(scanner.flyback_ms) == lines


def test_every_field_starts_on_a_forward_sweep():
    assert Scanner(10000, 1, fly_to_ms=0.3).slots(25, fields=3) == [30, 30, 36]
    assert Scanner(10000, 1, fly_to_ms=0.3, bidirectional=False).slots(25, 3) == [28, 28, 35]


@given(st.integers(2, 20), st.floats(0, 1), st.booleans())
def test_fields_get_the_most_lines_that_keep_the_conventional_rate(fields, fly_to, both_ways):
    scanner = Scanner(fly_to_ms=fly_to, bidirectional=both_ways)
    lines = scanner.lines_at_conventional_rate(512, fields)
    conventional = scanner.frame_rate_hz(512)
    assert scanner.frame_rate_hz(lines, fields) >= conventional
    assert scanner.frame_rate_hz(lines + 1, fields) < conventional


def test_too_many_fields_for_the_conventional_rate_are_refused():
    with pytest.raises(NoraError, match="fewer fields"):
        Scanner().lines_at_conventional_rate(512, 40)
    with pytest.raises(NoraError, match="height"):
        Scanner().lines_at_conventional_rate(-4, 3)
