import operator
from functools import cache, partial

import numpy as np
import pytest

from copjm.methods.fingerprints import fingerprint_in_file, fingerprint_of

SOURCE = '''
import numpy as np
from helper import weight
LEVEL = 0.9
OTHER = 1
OPTIONS = {}
OPTIONS["df"] = 4

def scaled(x):
    return LEVEL * x

def mine(data):
    """What it does."""
    return scaled(weight() * np.mean(data)) + OPTIONS["df"]

def another(data):
    return OTHER

if __name__ == "__main__":
    print(1)
'''
CHANGES = [("LEVEL * x", "LEVEL / x"), ("0.9", "0.8"), ("np.mean", "np.median"), ('"] = 4', '"] = 5')]
HARMLESS = [("OTHER = 1", "OTHER = 2"), ("return OTHER", "return 3"), ("print(1)", "pass"), ("\n\n", "\n\n# Why.\n\n")]


@pytest.fixture
def in_file(tmp_path):
    (tmp_path / "helper.py").write_text("from deeper import weight")
    (tmp_path / "deeper.py").write_text("def weight(): return 1")
    return partial(fingerprint_in_file, tmp_path / "methods.py", name="mine")


def in_memory(source):
    names = {"__name__": "notebook", "weight": lambda: 1}
    exec(source.replace("from helper import weight", ""), names)
    return fingerprint_of(names["mine"])


@pytest.mark.parametrize(("old", "new"), CHANGES)
def test_a_change_to_what_the_method_uses_is_noticed(in_file, old, new):
    for fingerprint in (in_file, in_memory):
        assert fingerprint(SOURCE.replace(old, new)) != fingerprint(SOURCE)


@pytest.mark.parametrize(("old", "new"), HARMLESS)
def test_comments_and_other_methods_may_change(in_file, old, new):
    assert old in SOURCE
    for fingerprint in (in_file, in_memory):
        assert fingerprint(SOURCE.replace(old, new)) == fingerprint(SOURCE)


def test_the_files_beside_it_count(in_file, tmp_path):
    before = in_file(SOURCE)
    (tmp_path / "deeper.py").write_text("def weight(): return 2")
    assert in_file(SOURCE) != before


class Estimator:
    def __init__(self, level):
        self.level = level

    def __call__(self, data):
        return self.level


def closure(level):
    def recursive(data):
        return recursive(data[1:]) if len(data) else level

    return recursive


@pytest.mark.parametrize(
    "made",
    [
        closure,
        Estimator,
        lambda level: operator.methodcaller("quantile", level),
        lambda level: Estimator(level).__call__,
        lambda level: partial(np.quantile, q=level),
        lambda level: cache(closure(level)),
        lambda level: closure(np.full(5000, level)),
        lambda level: closure({"a", "b", str(level)}),
        lambda level: lambda data, level=level: level,
    ],
)
def test_the_values_that_a_function_holds_count(made):
    assert fingerprint_of(made(0.1)) == fingerprint_of(made(0.1)) != fingerprint_of(made(0.2))
