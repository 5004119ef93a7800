"""Any text as ASCII that pdflatex sets and cannot run."""

import re
import unicodedata
from functools import lru_cache

from copjm.report.tables.formats.layout import visible

_SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*`"},  # or a line break before them would take them
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"$\backslash$",
    "~": r"$\sim$",
    "^": r"\^{}",
    '"': r"\texttt{\char34}",
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ı": r"\i{}"},
    **{
        "ø": r"\o{}",
        "Ø": r"\O{}",
        "ł": r"\l{}",
        "Ł": r"\L{}",
        "–": r"\textendash{}",
        "—": r"\textemdash{}",
        "−": "$-$",
    },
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


@lru_cache(maxsize=4096)
def escaped(text: str) -> str:
    """A character that TeX's standard fonts lack is shown by its code, such as [U+4E2D]."""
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
