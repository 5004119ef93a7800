"""Tells the encoding of a user's text file, and replaces or deletes files that another process may have open."""

import time
from collections.abc import Callable
from pathlib import Path

_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds
# Among all code pages, chardet and charset-normalizer both misread tables with few accents, such as Tromsø or décès.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def encoding_of(content: bytes) -> str | None:
    """Returns the codec of a user's text file: a form of Unicode, or else cp1252. Returns None if it is not text."""
    import chardet

    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False)
    return found["encoding"]


def replace_file(source: Path, target: Path) -> None:
    _with_retries(lambda: source.replace(target))


def delete_file(path: Path) -> None:
    _with_retries(lambda: path.unlink(missing_ok=True))


def _with_retries(change: Callable[[], object]) -> None:
    """Tries again for a moment, since Windows refuses while a reader, an indexer or a scanner has the file open."""
    for pause in _PAUSES:
        try:
            change()
        except PermissionError:
            time.sleep(pause)
        else:
            return
    change()
