"""YAML to a tree of text. No value is interpreted here but null, and no tag runs any code."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from copjm.config import limits
from copjm.config.base import Keys
from copjm.config.decoding import Text, read_text
from copjm.config.tree import Node, describe_place
from copjm.data.formulas.parsing import KINDS
from copjm.errors import ConfigError
from copjm.wording import show

_NULLS = ("", "~", "null", "Null", "NULL")
_HARMLESS_TAGS = {None, "!"} | {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map")}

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


def read_yaml(path: Path, label: str) -> tuple[Node, list[str]]:
    """The file's tree, and the faults that did not stop the reading. `label` is the file's name in messages."""
    text = read_text(path, label)
    try:
        builder = _TreeBuilder(text, label)
        tree = builder.document()
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_explain_syntax(error, label)) from None
    except yaml.reader.ReaderError as error:
        place = describe_place(label, text.content.count("\n", 0, error.position) + 1)
        raise ConfigError(f"{place}: holds a control character. A config must be plain text.") from None
    if not isinstance(tree.value, dict):
        raise ConfigError(f"{label}: must hold keys such as 'model:' and 'candidates:', not {show(tree.plain())}.")
    return tree, builder.faults


def _explain_syntax(error: yaml.MarkedYAMLError, label: str) -> str:
    complaint = f"{error.context} {error.problem}"
    line = error.problem_mark.line + 1 if error.problem_mark else None
    # The parser notices an unclosed bracket or quote only further down.
    if error.context_mark and "block" not in str(error.context):
        line = error.context_mark.line + 1
    advice = next((advice for fragment, advice in _SYNTAX_ADVICE if fragment in complaint), "")
    return f"{describe_place(label, line)}: is not valid YAML ({error.problem}). {advice}".rstrip()


class _Anchored(NamedTuple):
    node: Node
    values: int
    height: int


def _line_of(event: Any) -> int:
    return event.start_mark.line + 1


def _height(node: Node) -> int:
    children = node.value.values() if isinstance(node.value, dict) else node.value
    return 1 + max(map(_height, children), default=0) if isinstance(node.value, dict | list) else 0


class _TreeBuilder:
    """Works on the parser's events, so that a limit stops it before anything large is built."""

    def __init__(self, text: Text, label: str) -> None:
        self.faults: list[str] = []
        self._events: Iterator[Any] = yaml.parse(text.content, Loader=yaml.SafeLoader)
        self._encoding_is_guessed = text.encoding_is_guessed
        self._label = label
        self._anchors: dict[str, _Anchored] = {}
        self._values = 0

    def document(self) -> Node:
        tree = Node(None)
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and getattr(event, "value", None) != "":
                if tree.value is not None:
                    raise ConfigError(self._message(event, (), "a second document starts here. Remove the '---'."))
                tree = self._node(event, ())
        return replace(tree, line=None)

    def _message(self, event: Any, keys: Keys, fault: str) -> str:
        return f"{describe_place(self._label, _line_of(event), keys)}: {fault}"

    def _count(self, event: Any, keys: Keys, values: int, height: int = 0) -> None:
        self._values += values
        if self._values > limits.VALUES:
            fault = f"the file is over the limit of {limits.VALUES:,} values, with its aliases written out."
            raise ConfigError(self._message(event, keys, fault))
        if len(keys) + height > limits.DEPTH:
            raise ConfigError(self._message(event, keys, f"is nested deeper than the limit of {limits.DEPTH} levels."))

    def _node(self, event: Any, keys: Keys) -> Node:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, keys)
        if event.tag not in _HARMLESS_TAGS:
            raise ConfigError(self._message(event, keys, f"the YAML tag {show(event.tag)} is not allowed."))
        values_before = self._values
        self._count(event, keys, 1)
        value: object
        if isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(keys)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._node(item, (*keys, i)) for i, item in enumerate(self._until_end())]
        else:
            value = None if _is_null(event, keys) else self._text(event, keys)
        node = Node(value, self._label, _line_of(event))
        if event.anchor:
            self._anchors[event.anchor] = _Anchored(node, self._values - values_before, _height(node))
        return node

    def _until_end(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _alias(self, event: Any, keys: Keys) -> Node:
        if event.anchor not in self._anchors:
            raise ConfigError(self._message(event, keys, f"*{event.anchor} needs a complete &{event.anchor} above it."))
        node, values, height = self._anchors[event.anchor]
        self._count(event, keys, values, height)
        return node

    def _text(self, event: Any, keys: Keys) -> str:
        if self._encoding_is_guessed and not event.value.isascii():
            fault = f"the file is not UTF-8, so {show(event.value)} may be misread. Save the file as UTF-8."
            self.faults.append(self._message(event, keys, fault))
        return event.value

    def _mapping(self, keys: Keys) -> dict[str, Node]:
        own: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for event in self._until_end():
            if not isinstance(event, yaml.ScalarEvent):
                raise ConfigError(self._message(event, keys, "a key must be plain text. Put it in quotes."))
            key = self._text(event, keys)
            if key in own:
                self.faults.append(self._message(event, (*keys, key), f"repeats the key on line {own[key].line}."))
            node = replace(self._node(next(self._events), (*keys, key)), line=_line_of(event))
            if key == "<<" and event.style is None:
                merged |= self._merged_blocks(node, keys)
            else:
                own[key] = node
        return merged | own

    def _merged_blocks(self, merge: Node, keys: Keys) -> dict[str, Node]:
        """YAML's `<<` key, in which the earlier block wins."""
        merged: dict[str, Node] = {}
        for block in merge.value if isinstance(merge.value, list) else [merge]:
            if not isinstance(block.value, dict):
                raise ConfigError(f"{describe_place(self._label, merge.line, keys)}: << takes blocks of keys.")
            merged |= {key: node for key, node in block.value.items() if key not in merged}
        return merged


def _is_null(event: Any, keys: Keys) -> bool:
    if event.style is not None or event.tag is not None or event.value not in _NULLS:
        return False
    if event.value and keys and isinstance(keys[-1], int):
        return False  # no list takes nulls, but a level may be called NULL
    starts_formula = event.value == "~" and len(keys) > 1 and keys[0] in ("model", "candidates")
    return not (starts_formula and keys[-1] in KINDS)
