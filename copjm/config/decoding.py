"""A config file's bytes to text that a YAML parser accepts, however an editor saved it."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from copjm.config import limits
from copjm.config.tree import describe_place
from copjm.data.readers.decoding import marked_encoding
from copjm.errors import ConfigError

_LINE_END = re.compile("\r*\n|\r")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a]")
_WIDE_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_FENCE = re.compile(r"```\w*\s*")
_SEPARATING_TAB = re.compile(r"""(?<!["'])\t|\t(?!["'])""")
# Only quotes around a whole key or value: an apostrophe inside a name is part of the name. Text in straight quotes
# matches too, so that it is passed over.
_QUOTED = re.compile(
    r"""((?:^|[:,\[{-]) *)(?:[“„”]([^“„”]*)[”“]|[‘‚](.*?)[’‘]|('(?:[^']|'{2})*'|"[^"]*"))(?= *(?:$|[:,\]}#]))"""
)


class Text(NamedTuple):
    content: str
    encoding_is_guessed: bool


def read_text(path: Path, label: str) -> Text:
    """The file's text, line for line. `label` is the file's name in messages. Raises OSError if it is unreadable."""
    with path.open("rb") as file:
        raw = file.read(limits.FILE_BYTES + 1)
    if len(raw) > limits.FILE_BYTES:
        raise ConfigError(f"{label}: is over the limit of {limits.FILE_BYTES:,} bytes. Is it a config?")
    content, guessed = _decode(raw, label)
    lines = _LINE_END.split(_WIDE_SPACE.sub(" ", _INVISIBLE.sub("", content)))
    lines = _without_fence(lines)
    return Text("\n".join(_straighten_quotes(line) for line in _replace_tabs(lines, label)), guessed)


def _decode(raw: bytes, label: str) -> Text:
    encoding = marked_encoding(raw) or ("utf-8" if 0 not in raw[:2] else "utf-16-le" if raw[0] else "utf-16-be")
    try:
        return Text(raw.decode(encoding), encoding_is_guessed=False)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ConfigError(f"{label}: is not readable text. Save it as UTF-8.") from None
        return Text(raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), encoding_is_guessed=True)


def _without_fence(lines: list[str]) -> list[str]:
    """A config pasted from Markdown may bring its code fence. The lines keep their numbers."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    ends = {*filled[:1], *filled[-1:]}
    return ["" if number in ends and _FENCE.fullmatch(line) else line for number, line in enumerate(lines)]


def _replace_tabs(lines: list[str], label: str) -> list[str]:
    """Tabs alone indent unambiguously. Beside spaces, the nesting would depend on the editor's tab width."""
    indents = {
        number: line[: len(line) - len(content)]
        for number, line in enumerate(lines, start=1)
        if (content := line.lstrip(" \t")) and not content.startswith("#")
    }
    tabbed = [number for number, indent in indents.items() if "\t" in indent]
    if tabbed and any(" " in indent for indent in indents.values()):
        raise ConfigError(f"{describe_place(label, tabbed[0])}: the indentation mixes tabs and spaces. Use spaces.")
    return [_SEPARATING_TAB.sub("  ", line) for line in lines]


def _straighten_quotes(line: str) -> str:
    def straighten(match: re.Match[str]) -> str:
        if match[4]:
            return match[0]
        quoted = (match[2] or match[3] or "").replace("'", "''")
        return f"{match[1]}'{quoted}'"

    return _QUOTED.sub(straighten, line)
