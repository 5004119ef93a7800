import html
import io
import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from copjm.model.spec import ModelSpec
from copjm.report.formats.latex import as_latex
from copjm.report.formats.markdown import as_markdown
from copjm.report.formats.printing import printed_frame
from copjm.report.formats.text import as_text
from copjm.report.tables import Column, Flagged, Heading, Number, Symbol, Table, Topic, stub_columns
from copjm.report.tables.numbers import measured, p_value
from copjm.report.tables.symbols import symbols_of
from tests.reference import LINEAR
from tests.report.published import NAMES, compiled, needs_latex

AWKWARD = [*NAMES, "[1]", "*x*", "- a", "1. b", "`c`", "![a](b)", "&amp;", "a\\", "#1 ^^5c ~", '"q" a--b', "Zoë ß λ 中"]


def everywhere(name):
    rows = [Heading(name, major=True), (name, Number("1")), Heading(name), (name, Flagged("0.5"))]
    return Topic("x", "Title", [Table(name, [*stub_columns(name), Column(name, name)], rows)], [name])


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (-0.5091, 0.056, "-0.509"),
        (-0.0004, 0.2, "0.000"),
        (-0.00052, 0.0054, "-0.0005"),
        (1.234e-7, 3e-8, "1.23e-07"),
        (1234567.8, 25000, "1234568"),
        (1.23456e9, 2e5, "1.23456e+09"),
        (2e-7, math.nan, "2.00e-07"),
        (-0.0, 1e-9, "0"),
        (math.inf, 1, "inf"),
        (math.nan, 1, ""),
    ],
)
def test_a_number_shows_the_digits_that_its_error_warrants(value, error, shown):
    assert measured(value, error) == shown


def test_a_p_value_is_never_zero():
    assert [p_value(p) for p in (0, 0.0009, 0.0312, math.nan)] == ["<0.001", "<0.001", "0.031", ""]


def symbols_by_name(*candidates):
    """Each candidate is its marker's terms and its hazard's."""
    spec = ModelSpec()
    columns = (SimpleNamespace(x_names=x, w_names=w, random=LINEAR, strata=()) for x, w in candidates)
    blocks = (spec.blocks(SimpleNamespace(markers=[each], causes=[each])) for each in columns)
    return {each.name: symbol for each, symbol in symbols_of(p for own in blocks for p in own.parameters).items()}


def test_symbols_follow_the_paper_and_give_each_term_its_own():
    symbols = symbols_by_name((("time",), ("a",)), (("Intercept", "b"), ("b",)))
    assert {name: symbol.glyph + symbol.subscript for name, symbol in symbols.items()} == {
        **{"long.Intercept": "β10", "long.time": "β11", "long.b": "β12", "surv.a": "β21", "surv.b": "β22"},
        **{"D11": "D11", "D22": "D22", "D12": "D12", "sigma": "σ", "gamma": "γ"},
    }
    assert list(symbols)[-5:] == ["D11", "D22", "D12", "sigma", "gamma"]


def test_ten_terms_get_commas():
    symbols = symbols_by_name((("Intercept", *(f"x{k}" for k in range(1, 11))), ("x1",)))
    assert [symbols[name].subscript for name in ("long.Intercept", "long.x10", "surv.x1")] == ["1,0", "1,10", "2,1"]


@pytest.mark.parametrize("width", [20, 37, 80, 200])
def test_folding_loses_no_cell_and_keeps_groups_together(width):
    columns = [*stub_columns(""), *(Column(name, f"G{k}") for k in range(9) for name in ("a", "b"))]
    cells = [Number(f"{k}.123") for k in range(10, 28)]
    text = as_text([Topic("", "", [Table("", columns, [("row", *cells)])])], width)
    rows = [line.split()[1:] for line in text.splitlines() if line.startswith("row")]
    assert [cell for row in rows for cell in row] == cells
    assert all(len(row) % 2 == 0 for row in rows)
    assert max(map(len, text.splitlines())) <= width


def test_text_lines_up_stars_and_wide_characters_and_cannot_steer_the_terminal():
    rows = [("中中", Number("0.9")), ("a\x1b[2J", Flagged("0.9"))]
    text = as_text([Topic("", "", [Table("", [*stub_columns(""), Column(Symbol("sigma"))], rows)])])
    assert text.splitlines()[2:] == ["中中       0.9", "a\\x1b[2J  *0.9"]


@pytest.mark.parametrize("name", AWKWARD)
def test_markdown_keeps_a_name_as_text(name):
    page = MarkdownIt("commonmark").enable("table").render(as_markdown([everywhere(name)]))
    shown = html.escape(name, quote=False).replace('"', "&quot;")
    for place in ("<h3>{}</h3>", "<p>{}</p>", "<strong>{}</strong>", "<em>{}</em>", '">{}</td>', '">{0} {0}</th>'):
        assert place.format(shown) in page


@needs_latex
def test_latex_keeps_names_as_text_and_breaks_long_tables(tmp_path):
    (tmp_path / "x.tex").write_text("INCLUDED")
    alphabet = "".join(map(chr, [*range(0x20, 0x180), *range(0x391, 0x3CA), *range(0x2010, 0x2020)]))
    rows = [Heading("Block", major=True), *((f"row{k}", measured(-k * 1e-7, 1e-8)) for k in range(100))]
    long = Topic("", "Long", [Table("", [*stub_columns(""), Column(Symbol("beta", "1,10"))], rows)])
    text = compiled(as_latex([*map(everywhere, AWKWARD), Topic("", "All", notes=[" ".join(alphabet)]), long]), tmp_path)
    squeezed = "".join(text.split())
    assert "INCLUDED" not in text
    for name in ("<script>", "&50%", "=cmd", "$x$", "a|b", r"\input{x}", "[1]", "[U+4E2D]", "row99−9.900×10−6"):
        assert name in squeezed
    assert text.count("Block") == text.count("Long") == 3


FRAME = pd.DataFrame(
    {
        "id": ["007", "1e3", "=cmd"],
        "landmark": [1.0, 2.5, 2.5],
        "survival": [0.912345678912, 3.21e-9, np.nan],
        "aic": [3840.15857, 3837.6071, -0.0],
        "done": [1200, 0, 3],
    }
)


def test_a_frame_keeps_ids_and_small_numbers():
    lines = [line.split() for line in printed_frame(FRAME, "text").splitlines()]
    assert lines[2:] == [
        ["007", "1", "0.9123", "3840.159", "1,200"],
        ["1e3", "2.5", "3.21e-09", "3837.607", "0"],
        ["=cmd", "2.5", "0.000", "3"],
    ]
    assert "| 007 " in printed_frame(FRAME, "markdown")
    assert "\n007 & 1 & 0.9123" in printed_frame(FRAME, "latex")


def test_a_frame_as_csv_has_full_precision_and_no_formula():
    back = pd.read_csv(io.StringIO(printed_frame(FRAME, "csv")), dtype={"id": str})
    pd.testing.assert_frame_equal(back, FRAME.assign(id=["007", "1e3", "'=cmd"]), rtol=1e-14, atol=0)


@pytest.mark.parametrize("style", ["text", "markdown", "latex", "csv"])
def test_an_empty_frame_has_its_header(style):
    assert "landmark" in printed_frame(FRAME.iloc[:0], style)
