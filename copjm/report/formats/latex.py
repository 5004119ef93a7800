"""Writes tables as LaTeX floats with booktabs rules, to go into a manuscript."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

from copjm.report.formats.layout import column_widths, panels, plain, spans, visible
from copjm.report.tables import Content, Flagged, Heading, Note, Number, Row, Symbol, Table, Topic, parts_of

_FIRST_LINE = r"% Needs \usepackage{booktabs,graphicx}."
_WIDEST = 130  # characters; a wider table is folded, since shrinking it would make it illegible
_WIDE = 100  # such a table is shrunk, so more of its rows fit a page
_ROWS, _WIDE_ROWS = 34, 44
_FLOATS_AT_ONCE = 12  # LaTeX stops when too many wait for a page
_POWER = re.compile(r"e(?:\+|\$(-)\$)0*(\d+)")
_SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*`"},  # or a line break before them would take them
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"$\backslash$",
    "~": r"$\sim$",
    "^": r"\^{}",
    '"': r"\texttt{\char34}",
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ı": r"\i{}"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{"–": r"\textendash{}", "—": r"\textemdash{}", "−": "$-$"},
    **{"‘": "{`}", "’": "{'}", "“": r"\textquotedblleft{}", "”": r"\textquotedblright{}"},
    **{"°": r"$^\circ$", "²": "$^2$", "³": "$^3$", "µ": r"$\mu$"},
    **{"≤": r"$\le$", "≥": r"$\ge$", "±": r"$\pm$", "×": r"$\times$", "\xa0": "~", "λ": r"$\lambda$"},
    "Λ": r"$\Lambda$",
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].lower()}$" for letter in "αβγδεζηθικμνξπρστυφχψω"},
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].title()}$" for letter in "ΓΔΘΞΠΣΥΦΨΩ"},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_LIGATURE = re.compile(r"([-',])(?=\1)")


def as_latex(topics: list[Topic]) -> str:
    blocks, floats = [_FIRST_LINE], 0
    for topic in topics:
        if not topic.tables:
            blocks += [rf"\noindent\textbf{{{_escaped(topic.title)}}}\par\nopagebreak"]
            blocks += [rf"{{\raggedright {_note(note)}\par}}" for note in topic.notes]
        for table in topic.tables:
            title = ". ".join(filter(None, (topic.title, table.title)))
            parts = list(_parts(table))
            for number, part in enumerate(parts):
                caption = f"{title} (continued)" if title and number else title
                blocks.append(_float(part, caption, topic.notes if part is parts[-1] else []))
                if (floats := floats + 1) % _FLOATS_AT_ONCE == 0:
                    blocks.append(r"\clearpage")
    return "\n\n".join(blocks) + "\n"


def _parts(table: Table) -> Iterator[Table]:
    widths = column_widths(table, plain)
    folded = panels(table, widths, 1, _WIDEST)
    most = _WIDE_ROWS if sum(widths) + len(widths) > _WIDE * len(folded) else _ROWS
    for panel in folded:
        yield from (replace(panel, rows=rows) for rows in _pages(panel.rows, most))


def _pages(rows: list[Row | Heading], most: int) -> Iterator[list[Row | Heading]]:
    """Breaks before a heading where it can, and repeats the headings that still apply."""
    start = 0
    carried: dict[bool, Heading] = {}  # by whether it is major
    while start < len(rows) or not start:
        stop = start + most
        if stop < len(rows):
            breaks = [
                (row.major, place)
                for place in range(start + 1, stop + 1)
                if isinstance(row := rows[place], Heading) and not isinstance(rows[place - 1], Heading)
            ]
            stop = max(breaks, default=(False, stop))[1]
        page = rows[start:stop]
        if page and isinstance(page[0], Heading):
            carried = {major: heading for major, heading in carried.items() if major > page[0].major}
        yield [*carried.values(), *page]
        for row in page:
            if isinstance(row, Heading):
                carried = {True: row} if row.major else carried | {False: row}
        start = stop


def _float(table: Table, caption: str, notes: list[Note]) -> str:
    lines = [
        r"\begin{table}[htbp]",
        *([rf"\caption{{{_escaped(caption)}}}"] if caption else []),
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        *_tabular(table),
    ]
    if notes:
        lines += [r"\par\smallskip\raggedright\scriptsize", *(rf"{_note(note)}\par" for note in notes)]
    return "\n".join([*lines, r"\end{table}"])


def _tabular(table: Table) -> Iterator[str]:
    yield rf"\begin{{tabular}}{{{''.join('l' if column.left else 'r' for column in table.columns)}}}"
    yield r"\toprule"
    if any(column.group for column in table.columns):
        groups = spans(table.columns)
        yield " & ".join(name and _across(len(at), "c", _escaped(name)) for name, at in groups) + r" \\"
        yield " ".join(rf"\cmidrule(lr){{{at.start + 1}-{at.stop}}}" for name, at in groups if name)
    yield _row(tuple(column.name for column in table.columns))
    yield r"\midrule"
    for before, row in itertools.pairwise([Heading(""), *table.rows]):
        if not isinstance(row, Heading):
            yield _row(row)
            continue
        if not isinstance(before, Heading):
            yield r"\midrule" if row.major else r"\addlinespace"
        align, font = ("c", "textit") if row.major else ("l", "textbf")
        yield _across(len(table.columns), align, rf"\{font}{{{_escaped(row.text)}}}") + r" \\"
    yield r"\bottomrule"
    yield r"\end{tabular}}"


def _across(columns: int, align: str, text: str) -> str:
    return rf"\multicolumn{{{columns}}}{{{align}}}{{{text}}}"


def _row(cells: Row) -> str:
    return " & ".join(map(_shown, cells)) + r" \\"


def _note(note: Note) -> str:
    return "".join(map(_shown, parts_of(note)))


def _shown(cell: Content) -> str:
    if isinstance(cell, Symbol):
        letter = cell.letter if len(cell.letter) == 1 else f"\\{cell.letter}"
        subscript = rf"\mathrm{{{cell.subscript}}}" if cell.subscript.isalpha() else cell.subscript
        return f"${letter}_{{{subscript}}}$" if subscript else f"${letter}$"
    if not isinstance(cell, Number):
        return _escaped(cell)
    if isinstance(cell, Flagged):
        return rf"\textbf{{{cell}}}\rlap{{*}}"
    text = cell.replace("-", "$-$").replace("<", "$<$").replace("inf", r"$\infty$")
    return _POWER.sub(r"$\\times10^{\1\2}$", text) if "e" in cell else text


@lru_cache(maxsize=4096)
def _escaped(text: str) -> str:
    """Returns ASCII that pdflatex sets and cannot run. A character that its fonts lack is spelt as [U+4E2D]."""
    if text.isascii() and text.isalnum():
        return text
    text = "".join(map(_character, unicodedata.normalize("NFC", visible(text))))
    return _LIGATURE.sub(r"\1{}", text)


def _character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character.isascii():
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"
