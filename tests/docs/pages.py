"""The manual's pages, taken apart."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [
    path
    for path in (*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "results/README.md")
    if path.exists()
]

_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    language: str
    text: str
    file: str | None  # where to save it: the text before it ends with `name.ext`:


def label(page):
    return page.relative_to(ROOT).as_posix()


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(text):
    for found in _FENCED.finditer(text):
        named = re.search(r"`([\w-]+\.(?:yaml|csv|py|R))`:\s*\Z", text[: found.start()])
        yield Block(found[1], found[2], named and named[1])


def prose(text):
    return _FENCED.sub("", text)


def sections(text, level):
    """By heading. Each runs to the next heading of its level or above."""
    pattern = rf"^#{{{level}}} ([^\n]*)\n(.*?)(?=^#{{1,{level}}} |\Z)"
    return dict(re.findall(pattern, prose(text), re.DOTALL | re.MULTILINE))


def rows(text):
    """For each row of each table, what each of its cells has in backticks."""
    lines = (line for line in text.splitlines() if line.startswith("| `"))
    return [[re.findall(r"`([^`]+)`", cell) for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def anchors(text):
    """As GitHub makes them."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.*)", prose(text), re.MULTILINE):
        anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1
