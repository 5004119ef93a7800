"""Reads a YAML file into a tree of text, whose values remember the file and line on which they were written.

PyYAML parses. It refuses a file with tabs, non-breaking spaces, curly quotes or a Markdown fence, and so does
ruamel.yaml, so `_repaired` mends those first. No value is interpreted here but null, and no tag runs any code.
"""

import os
import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any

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


@dataclass(frozen=True)
class Node:
    """Holds a dict of nodes, a list of nodes or a single value. The node of a key has that key's line."""

    value: Any
    file: str | None = None
    line: int | None = None

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: child.plain() for key, child in self.value.items()}
        if isinstance(self.value, list):
            return [child.plain() for child in self.value]
        return self.value

    def child(self, key: str | int) -> "Node | None":
        if isinstance(self.value, dict):
            return self.value.get(key)
        if isinstance(self.value, list) and isinstance(key, int) and 0 <= key < len(self.value):
            return self.value[key]
        return None

    def closest(self, keys: Keys) -> "Node":
        """Returns the node at `keys` or, if that was not written, the block that would hold it."""
        child = self.child(keys[0]) if keys else None
        return child.closest(keys[1:]) if child else self

    def locate(self, keys: Keys) -> str:
        node = self.closest(keys)
        return describe_place(node.file, node.line, keys)


def describe_place(file: str | None, line: int | None, keys: Keys = ()) -> str:
    """Returns a place such as `study.yaml, line 17, simulation.truth`, with whichever parts are known."""
    dotted = ".".join(key for key in keys if isinstance(key, str))
    return ", ".join(part for part in (file, line and f"line {line}", dotted) if part) or "config"


def from_python(mapping: Mapping[str, Any]) -> Node:
    """Returns the tree of a mapping, which may hold tuples, paths and NumPy values."""
    count = 0

    def convert(value: Any, depth: int) -> Node:
        nonlocal count
        count += 1
        if depth > limits.DEPTH or count > limits.VALUES:
            raise ConfigError(f"config: is over the limit of {limits.DEPTH} levels or {limits.VALUES:,} values.")
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return Node({str(key): convert(child, depth + 1) for key, child in value.items()})
        if isinstance(value, list | tuple | range):
            return Node([convert(child, depth + 1) for child in value])
        return Node(os.fspath(value) if isinstance(value, PurePath) else value)

    return convert(mapping, 0)


def read_yaml(path: Path, label: str) -> tuple[Node, list[str]]:
    """Returns a file's tree, and the faults that did not stop the reading. `label` is the file's name in messages."""
    with path.open("rb") as file:
        raw = file.read(limits.FILE_BYTES + 1)
    if len(raw) > limits.FILE_BYTES:
        raise ConfigError(f"{label}: is over the limit of {limits.FILE_BYTES:,} bytes. Is it a config?")
    encoding = "ascii" if raw.isascii() and 0 not in raw else encoding_of(raw)  # which would add 60 ms to most commands
    if encoding is None:
        raise ConfigError(f"{label}: is not readable text. Save it as UTF-8.")
    text = _repaired(raw.decode(encoding, errors="replace"), label)
    try:
        documents = [each for each in yaml.compose_all(text, _Loader) if each.value != ""]
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_explain_syntax(error, label)) from None
    except yaml.reader.ReaderError as error:
        place = describe_place(label, text.count("\n", 0, error.position) + 1)
        raise ConfigError(f"{place}: holds a control character. A config must be plain text.") from None
    except (OverflowError, RecursionError) as error:
        raise ConfigError(f"{label}: {_TOO_DEEP if isinstance(error, RecursionError) else _TOO_MANY}") from None
    builder = _TreeBuilder(label, in_code_page=encoding == "cp1252")
    if len(documents) > 1:
        raise ConfigError(builder.message(documents[1], (), "a second document starts here. Remove the '---'."))
    tree = builder.node(documents[0], ()) if documents else Node(None)
    if not isinstance(tree.value, dict):
        raise ConfigError(f"{label}: must hold keys such as 'model:' and 'candidates:', not {show(tree.plain())}.")
    return replace(tree, line=None), builder.faults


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
class _TreeBuilder:
    """Turns PyYAML's nodes into a tree, with aliases and `<<` written out."""

    label: str
    in_code_page: bool  # the file does not say which, so text beyond ASCII is a guess
    faults: list[str] = field(default_factory=list)
    values: int = 0

    def message(self, item: yaml.Node, keys: Keys, fault: str) -> str:
        return f"{describe_place(self.label, item.start_mark.line + 1, keys)}: {fault}"

    def node(self, item: yaml.Node, keys: Keys) -> Node:
        self.values += 1
        if self.values > limits.VALUES:
            raise ConfigError(f"{self.label}: {_TOO_MANY}")
        if len(keys) > limits.DEPTH:
            raise ConfigError(self.message(item, keys, _TOO_DEEP))
        if item.tag not in _TAGS:
            raise ConfigError(self.message(item, keys, f"the YAML tag {show(item.tag)} is not allowed."))
        value: object
        if isinstance(item, yaml.MappingNode):
            value = self._block(item, keys)
        elif isinstance(item, yaml.SequenceNode):
            value = [self.node(each, (*keys, k)) for k, each in enumerate(item.value)]
        else:
            value = None if item.tag == _NULL and not _is_meant_as_text(item.value, keys) else self._text(item, keys)
        return Node(value, self.label, item.start_mark.line + 1)

    def _text(self, item: yaml.Node, keys: Keys) -> str:
        if self.in_code_page and not item.value.isascii():
            fault = f"the file is not UTF-8, so {show(item.value)} may be misread. Save the file as UTF-8."
            self.faults.append(self.message(item, keys, fault))
        return item.value

    def _block(self, mapping: yaml.MappingNode, keys: Keys) -> dict[str, Node]:
        own: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for name, item in mapping.value:
            if not isinstance(name, yaml.ScalarNode):
                raise ConfigError(self.message(name, keys, "a key must be plain text. Put it in quotes."))
            key = self._text(name, keys)
            if key in own:
                self.faults.append(self.message(name, (*keys, key), f"repeats the key on line {own[key].line}."))
            node = replace(self.node(item, (*keys, key)), line=name.start_mark.line + 1)
            if name.tag != _MERGE:
                own[key] = node
                continue
            blocks = [each.value for each in (node.value if isinstance(node.value, list) else [node])]
            if not all(isinstance(block, dict) for block in blocks):
                raise ConfigError(self.message(name, keys, "<< takes blocks of keys."))
            merged |= {key: ChainMap(*blocks)[key] for block in blocks for key in block}  # the earlier block wins
        return merged | own


def _is_meant_as_text(null: str, keys: Keys) -> bool:
    """Tells whether a spelling of null is a level in a list, such as NULL, or a formula that stops at its ~."""
    if null and keys and isinstance(keys[-1], int):
        return True
    return null == "~" and len(keys) > 1 and keys[0] in ("model", "candidates") and keys[-1] in KINDS


def _explain_syntax(error: yaml.MarkedYAMLError, label: str) -> str:
    complaint = f"{error.context} {error.problem}"
    line = error.problem_mark.line + 1 if error.problem_mark else None
    # The parser notices an unclosed bracket or quote only further down.
    if error.context_mark and "block" not in str(error.context):
        line = error.context_mark.line + 1
    advice = next((advice for fragment, advice in _SYNTAX_ADVICE if fragment in complaint), "")
    return f"{describe_place(label, line)}: is not valid YAML ({error.problem}). {advice}".rstrip()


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
        raise ConfigError(f"{describe_place(label, tabbed[0])}: the indentation mixes tabs and spaces. Use spaces.")
    return [_SEPARATING_TAB.sub("  ", line) for line in lines]


def _straighten_quotes(line: str) -> str:
    def straighten(match: re.Match[str]) -> str:
        if match[4]:
            return match[0]
        quoted = (match[2] or match[3] or "").replace("'", "''")
        return f"{match[1]}'{quoted}'"

    return _QUOTED.sub(straighten, line)
