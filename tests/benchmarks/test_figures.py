"""The arithmetic of the benchmarks, and their plot."""

from xml.etree import ElementTree

import pytest

from benchmarks import cycle
from benchmarks.figures import in_turn, percentile, row, table


def test_percentiles_are_samples():
    samples = list(range(200, 0, -1))
    assert [percentile(samples, share) for share in (0.5, 0.99, 1)] == [100, 198, 200]
    assert percentile([7], 0.99) == 7


def test_a_target_is_held_against_the_median_or_the_worst():
    samples = [9.876, 0.01234, 1234.6]
    rows = [row("a", samples, "ms", ("under", 10)), row("b", samples, "ms", ("under", 10), max)]
    assert table(rows).splitlines()[2:] == [
        "| a | 9.88 ms (0.012 to 1,235) | under 10 ms | yes |",
        "| b | 9.88 ms (0.012 to 1,235) | under 10 ms | **no** |",
    ]


def test_no_side_always_goes_first():
    assert "".join(in_turn("abc", 3)) == "abcbcacab"


def test_a_measured_dot_lies_on_the_curve_only_if_it_agrees():
    computed = cycle.computed_ms("SXN-054T", 16)
    assert computed == pytest.approx(16 * (82 / 0.96 + 10))
    svg = ElementTree.fromstring(
        cycle.plot({("SXN-054T", 16): [computed], ("SXN-054T", 8): [computed]})
    )
    curve = svg.find("{*}polyline").get("points").split()
    dots = [f"{dot.get('cx')},{dot.get('cy')}" for dot in svg.findall("{*}circle")]
    assert [dot in curve for dot in dots] == [True, False]
