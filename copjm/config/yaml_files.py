"""Reads a YAML file into dicts, lists and text, and notes the line on which each value was written.

PyYAML parses. It refuses a file with tabs, non-breaking spaces, curly quotes or a Markdown fence, and so does
ruamel.yaml, so `_repaired` mends those first. No value is interpreted here but null, and no tag runs any code.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import yaml

from copjm.config import limits
from copjm.config.formulas.parsing import KINDS
from copjm.config.values import Keys
from copjm.errors import ConfigError
from copjm.filesystem import encoding_of
from copjm.wording import show

# Blocks of named entries, from which a list of names picks.
PICKABLE = (("simulation", "scenarios"), ("simulation", "cases"), ("simulation", "copulas"), ("candidates",))

_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"
_TAGS = {_NULL, _MERGE, *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map"))}
_TOO_MANY = f"is over the limit of {limits.VALUES:,} values, with its aliases written out."
_TOO_DEEP = f"is nested deeper than the limit of {limits.DEPTH} levels."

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
# A fragment of the parser's complaint, and its usual cause.
_SYNTAX_ADVICE = (
    ("mapping values are not allowed", "Check the indentation, and that a colon and a space follow the key above."),
    ("could not find expected ':'", "A colon and a space must follow each key."),
    ("double-quoted scalar", "Close the quotes; for a path with backslashes, use single quotes."),
    ("quoted scalar", "A quote is not closed."),
    ("flow", "Close each bracket, put commas between items, and quote a name or formula that holds [ ] { } or ,"),
    ("block", "Check the indentation, and that quotes enclose the whole value."),
    ("cannot start any token", "Put the value in quotes."),
)


class Place(NamedTuple):
    """A file and a line in it. Neither is known for a config that Python gave."""

    file: str = ""
    line: int = 0

    def of(self, keys: Keys = ()) -> str:
        """Returns the start of a message, such as `study.yaml, line 17, simulation.truth`."""
        dotted = ".".join(key for key in keys if isinstance(key, str))
        return ", ".join(part for part in (self.file, self.line and f"line {self.line}", dotted) if part) or "config"


@dataclass
class Source:
    """A config's values as they were written, with their places. All sources are equal, so that configs can be."""

    values: dict[str, Any] = field(default_factory=dict, compare=False)
    places: dict[Keys, Place] = field(default_factory=dict, compare=False)
    faults: list[str] = field(default_factory=list, compare=False)  # which did not stop the reading

    def place(self, keys: Keys) -> Place:
        """Returns the place of a key or, if it was not written, of the block that would hold it."""
        return self.places.get(written_part(keys, self.values), Place())

    def locate(self, keys: Keys) -> str:
        return self.place(keys).of(keys)


def written_part(keys: Keys, values: Any) -> Keys:
    """Returns `keys` without the steps that the values lack, such as a default or the long form of a shorthand."""
    written = []
    for key in keys:
        if key in (values if isinstance(values, dict) else range(len(values)) if isinstance(values, list) else ()):
            written.append(key)
            values = values[key]
    return tuple(written)


def from_python(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a copy of a mapping that has no tuples, paths or NumPy values, as a file has none."""
    counter = count(1)

    def convert(value: Any, depth: int) -> Any:
        if depth > limits.DEPTH or next(counter) > limits.VALUES:
            raise ConfigError(f"config: is over the limit of {limits.DEPTH} levels or {limits.VALUES:,} values.")
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): convert(child, depth + 1) for key, child in value.items()}
        if isinstance(value, list | tuple | range):
            return [convert(child, depth + 1) for child in value]
        return str(value) if isinstance(value, PurePath) else value

    return convert(mapping, 0)


def read_yaml(path: Path, label: str) -> Source:
    """Reads one file, whose name in messages is `label`."""
    with path.open("rb") as file:
        raw = file.read(limits.FILE_BYTES + 1)
    if len(raw) > limits.FILE_BYTES:
        raise ConfigError(f"{label}: is over the limit of {limits.FILE_BYTES:,} bytes. Is it a config?")
    encoding = "ascii" if raw.isascii() and 0 not in raw else encoding_of(raw)  # which would add 60 ms to most commands
    if encoding is None:
        raise ConfigError(f"{label}: is not readable text. Save it as UTF-8.")
    text = _repaired(raw.decode(encoding, errors="replace"), label)
    reader = _Reader(label, in_code_page=encoding == "cp1252")
    try:
        documents = [each for each in yaml.compose_all(text, _Loader) if each.value != ""]
        if len(documents) > 1:
            raise ConfigError(reader.message(documents[1], (), "a second document starts here. Remove the '---'."))
        values = reader.value(documents[0], ()) if documents else None
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_explain_syntax(error, label)) from None
    except yaml.reader.ReaderError as error:
        place = Place(label, text.count("\n", 0, error.position) + 1)
        raise ConfigError(f"{place.of()}: holds a control character. A config must be plain text.") from None
    except (OverflowError, RecursionError) as error:
        raise ConfigError(f"{label}: {_TOO_DEEP if isinstance(error, RecursionError) else _TOO_MANY}") from None
    if not isinstance(values, dict):
        raise ConfigError(f"{label}: must hold keys such as 'model:' and 'candidates:', not {show(values)}.")
    return Source(values, reader.places | {(): Place(label)}, reader.faults)


class _Loader(yaml.BaseLoader):
    """Leaves every value as text, and stops at the limit on values, since parsing them all would take seconds."""

    values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.values += index is not None  # a key has no index
        if self.values > limits.VALUES:
            raise OverflowError
        if not self.check_event(yaml.AliasEvent):
            self.anchors.pop(self.peek_event().anchor, None)  # YAML lets an anchor be set again, but PyYAML does not
        return super().compose_node(parent, index)


_Loader.add_implicit_resolver(_NULL, re.compile("(|~|null|Null|NULL)$"), None)
_Loader.add_implicit_resolver(_MERGE, re.compile("<<$"), None)


@dataclass
class _Reader:
    """Turns PyYAML's nodes into values. PyYAML's own constructor keeps no lines, and lets a repeated key win."""

    label: str
    in_code_page: bool  # the file does not say which, so text beyond ASCII is a guess
    places: dict[Keys, Place] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    values: int = 0

    def place(self, node: yaml.Node) -> Place:
        return Place(self.label, node.start_mark.line + 1)

    def message(self, node: yaml.Node, keys: Keys, fault: str) -> str:
        return f"{self.place(node).of(keys)}: {fault}"

    def value(self, node: yaml.Node, keys: Keys) -> Any:
        self.values += 1
        if self.values > limits.VALUES:
            raise OverflowError
        if len(keys) > limits.DEPTH:
            raise ConfigError(self.message(node, keys, _TOO_DEEP))
        if node.tag not in _TAGS:
            raise ConfigError(self.message(node, keys, f"the YAML tag {show(node.tag)} is not allowed."))
        self.places[keys] = self.place(node)
        if isinstance(node, yaml.MappingNode):
            return self._merged(node, keys) | self._own(node, keys)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(each, (*keys, k)) for k, each in enumerate(node.value)]
        return None if node.tag == _NULL and not _is_meant_as_text(node.value, keys) else self._text(node, keys)

    def _text(self, node: yaml.Node, keys: Keys) -> str:
        if self.in_code_page and not node.value.isascii():
            fault = f"the file is not UTF-8, so {show(node.value)} may be misread. Save the file as UTF-8."
            self.faults.append(self.message(node, keys, fault))
        return node.value

    def _own(self, mapping: yaml.MappingNode, keys: Keys) -> dict[str, Any]:
        block = {}
        for name, node in (pair for pair in mapping.value if pair[0].tag != _MERGE):
            if not isinstance(name, yaml.ScalarNode):
                raise ConfigError(self.message(name, keys, "a key must be plain text. Put it in quotes."))
            inner = (*keys, key := self._text(name, keys))
            if key in block:
                self.faults.append(self.message(name, inner, f"repeats the key on line {self.places[inner].line}."))
            block[key] = self.value(node, inner)
            self.places[inner] = self.place(name)
        return block

    def _merged(self, mapping: yaml.MappingNode, keys: Keys) -> dict[str, Any]:
        """Returns the keys that `<<` brings. Of a list of blocks the earliest wins, so it is read last."""
        merged: dict[str, Any] = {}
        for name, node in (pair for pair in mapping.value if pair[0].tag == _MERGE):
            nodes = node.value if isinstance(node, yaml.SequenceNode) else [node]
            blocks = [self.value(each, keys) for each in reversed(nodes)][::-1]
            if not all(isinstance(block, dict) for block in blocks):
                raise ConfigError(self.message(name, keys, "<< takes blocks of keys."))
            for block in (*blocks, *reversed(blocks)):  # once for the order of the keys, and once for their values
                merged |= block
        return merged


def _is_meant_as_text(null: str, keys: Keys) -> bool:
    """Tells whether a spelling of null is a level in a list, such as NULL, or a formula that stops at its ~."""
    if null and keys and isinstance(keys[-1], int):
        return True
    return null == "~" and len(keys) > 1 and keys[0] in ("model", "candidates") and keys[-1] in KINDS


def _explain_syntax(error: yaml.MarkedYAMLError, label: str) -> str:
    complaint = f"{error.context} {error.problem}"
    line = error.problem_mark.line + 1 if error.problem_mark else 0
    # The parser notices an unclosed bracket or quote only further down.
    if error.context_mark and "block" not in str(error.context):
        line = error.context_mark.line + 1
    advice = next((advice for fragment, advice in _SYNTAX_ADVICE if fragment in complaint), "")
    return f"{Place(label, line).of()}: is not valid YAML ({error.problem}). {advice}".rstrip()


def _repaired(text: str, label: str) -> str:
    """Undoes what editors and word processors do to a config. The lines keep their numbers."""
    lines = _without_fence(_LINE_END.split(_WIDE_SPACE.sub(" ", _INVISIBLE.sub("", text))))
    return "\n".join(map(_straighten_quotes, _replace_tabs(lines, label)))


def _without_fence(lines: list[str]) -> list[str]:
    filled = [number for number, line in enumerate(lines) if line.strip()]
    ends = {*filled[:1], *filled[-1:]}
    return ["" if number in ends and _FENCE.fullmatch(line) else line for number, line in enumerate(lines)]


def _replace_tabs(lines: list[str], label: str) -> list[str]:
    """Turns tabs into spaces, but refuses indentation by both, whose nesting depends on the editor's tab width."""
    indents = {
        number: line[: len(line) - len(content)]
        for number, line in enumerate(lines, start=1)
        if (content := line.lstrip(" \t")) and not content.startswith("#")
    }
    tabbed = [number for number, indent in indents.items() if "\t" in indent]
    if tabbed and any(" " in indent for indent in indents.values()):
        raise ConfigError(f"{Place(label, tabbed[0]).of()}: the indentation mixes tabs and spaces. Use spaces.")
    return [_SEPARATING_TAB.sub("  ", line) for line in lines]


def _straighten_quotes(line: str) -> str:
    def straighten(match: re.Match[str]) -> str:
        if match[4]:
            return match[0]
        quoted = (match[2] or match[3] or "").replace("'", "''")
        return f"{match[1]}'{quoted}'"

    return _QUOTED.sub(straighten, line)
