from pathlib import Path

import pytest

from copjm.config.loading import load_config
from copjm.errors import ConfigError

EXAMPLES = Path(__file__).parent / "examples"


@pytest.fixture
def write(tmp_path):
    def write(content, name="top.yaml"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def example(write):
    """Writes an example config, with each `old: new` of `edits` made once."""

    def example(stem, edits=None):
        text = (EXAMPLES / f"{stem}.yaml").read_text(encoding="utf-8")
        for old, new in (edits or {}).items():
            assert old in text
            text = text.replace(old, new, 1)
        return write(text, f"{stem}.yaml")

    return example


@pytest.fixture
def refusal():
    def refusal(path):
        with pytest.raises(ConfigError) as caught:
            load_config(path)
        return str(caught.value)

    return refusal
