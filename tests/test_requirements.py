import tomllib

import pytest
from packaging.requirements import Requirement

from tests.docs.pages import read


@pytest.mark.parametrize(
    ("platform", "machine", "newest"),
    [("darwin", "x86_64", "0.62.1"), ("darwin", "arm64", "0.68.1"), ("linux", "x86_64", "0.68.1")],
)
def test_the_newest_numba_that_is_allowed_has_a_wheel(platform, machine, newest):
    """pip would build a later one from source on an Intel Mac, which needs LLVM."""
    versions, environment = ["0.62.1", "0.63.0", "0.68.1"], {"sys_platform": platform, "platform_machine": machine}
    for each in map(Requirement, tomllib.loads(read("pyproject.toml"))["project"]["dependencies"]):
        if each.name == "numba" and (each.marker is None or each.marker.evaluate(environment)):
            versions = list(each.specifier.filter(versions))
    assert versions[-1] == newest
