import re
from urllib.parse import unquote

import pytest

from tests.docs.pages import PAGES, anchors, label, prose, read


def broken_links(page):
    text = re.sub(r"`[^`\n]*`", "code", prose(read(page)))
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)", text):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(read(target))):
            yield link


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_relative_links_resolve(page):
    assert not list(broken_links(page))


def test_a_missing_file_or_anchor_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# Of tau(t) = 0\n## `a.csv`\n## `a.csv`\n[a](#of-taut--0) [b](page.md#acsv-1) [c](#acsv-2) ![d](no.png)"
    )
    assert list(broken_links(page)) == ["#acsv-2", "no.png"]
