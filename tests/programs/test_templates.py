"""Values go into decks as text, exactly or as exactly as a width allows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_nested import Program
from botorch_nested.programs.templates import Template, formatted

VALUES = {"t": 2 / 3, "n": 4, "resin": "a b; {{t}}", "v": np.array([1.0, -2.5])}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{{t}} {{ n }}", "0.6666666666666666 4"),
        ("{{t:8}}|{{n:3}}|{{n:<3}}|{{n:03d}}", ".6666667|  4|4  |004"),
        ("{{t:10.3f}}{{t:11.3E}}{{n:4.1f}}", "     0.667  6.667E-01 4.0"),
        ("{{resin}}", "a b; {{t}}"),
        ("{{v}}, {{v[-1]}}, {{v[0]:5}}", "1.0 -2.5, -2.5,   1.0"),
        ('{r} {{{n}}} {"a": {"b": 1}} {{"{{"}}n}}', '{r} {4} {"a": {"b": 1}} {{n}}'),
    ],
)
def test_filling(text, filled):
    template = Template(text, "it")
    assert template.fields and template.filled(VALUES) == filled


def test_an_array_by_itself_is_several_arguments():
    assert Template("{{v}}", "it").arguments(VALUES) == ["1.0", "-2.5"]
    assert Template("{{resin}}", "it").arguments(VALUES) == ["a b; {{t}}"]


@given(st.floats(-1e30, 1e30).filter(lambda x: abs(x) > 1e-30), st.integers(8, 24))
def test_a_width_is_kept_with_a_point_and_all_digits_that_fit(value, width):
    text = formatted(value, str(width))
    assert len(text) == width and "." in text
    assert float(text) == pytest.approx(value, rel=max(10.0 ** (7 - width), 1e-16))
    assert float(formatted(value, "")) == value


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("\n{{t:4.3f}}", "line 2 of deck .* wider than 4"),
        ("{{t:3d}}", "cannot take the format"),
        ("{{resin:.2f}}", "cannot take the format"),
        ("{{t:F10.3}}", "format such as"),
        ("{{t} ", "Close it"),
        ("{{v[2]}}", "no element 2"),
        ("{{t * 2}}", "unknown"),
        ("{{t.__class__}}", "unknown"),
    ],
)
def test_mistakes(text, complaint):
    template = Template(text, "deck", is_file=True)
    with pytest.raises(ValueError, match=complaint):
        assert template.fields and template.filled(VALUES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1251", "utf-16"])
def test_the_rest_of_a_deck_stays_byte_for_byte(tmp_path, encoding):
    (tmp_path / "deck").write_bytes("* зазор\r\n{{n}}\t\r\n".encode(encoding))
    program = Program(["solver"], ["y"], templates={"in/a.inp": "deck"}, here=tmp_path)
    program._recipe.write_inputs(tmp_path, VALUES)
    assert (tmp_path / "in/a.inp").read_bytes() == "* зазор\r\n4\t\r\n".encode(encoding)
