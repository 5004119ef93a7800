import random
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from copjm.methods.calling import Method, running

GOOD = {"parameter": ["a", "b"], "estimate": [1, 2.5], "se": [0.5, 1]}


def apply(function, takes_rng=False, seed=0, time_limit=None):
    with running([method := Method(function, "code", takes_rng, time_limit)]):
        return method.apply(pd.DataFrame({"y": [1.0]}), np.random.SeedSequence(seed))


@pytest.mark.parametrize(
    "table",
    [
        GOOD,
        pd.DataFrame(GOOD).assign(other=1),
        pd.DataFrame(GOOD).set_index("parameter"),
        pd.DataFrame(GOOD).convert_dtypes(),
        pd.DataFrame(GOOD).to_dict("records"),
        list(zip(*GOOD.values(), strict=True)),
        pa.table(GOOD),
    ],
)
def test_the_forms_of_a_table(table):
    found = apply(lambda _: table)
    assert (found.names, found.estimates.tolist(), found.standard_errors.tolist()) == (("a", "b"), [1, 2.5], [0.5, 1])


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (None, "returned None"),
        (np.ones((2, 3)), "type ndarray"),
        ([], "no single column"),
        ({"parameter": ["a"], "estimate": [1]}, "no column se"),
        (pd.DataFrame(GOOD).iloc[:0], "0 rows"),
        (GOOD | {"se": [1]}, "same length"),
        (GOOD | {"parameter": ["a", "a"]}, "'a' more than once"),
        (GOOD | {"parameter": ["a", None]}, "is no name"),
        (GOOD | {"parameter": ["a", "b\nc"]}, "is no name"),
        (GOOD | {"estimate": [1, "many"]}, "many"),
        (GOOD | {"estimate": [1, 2j]}, "real numbers"),
        (GOOD | {"estimate": [1, np.nan]}, "estimate of 'b' is NaN"),
        (GOOD | {"estimate": [np.inf, 1]}, "estimate of 'a' is infinite"),
        (GOOD | {"se": [None, 1]}, "se of 'a' is NaN"),
        (GOOD | {"se": [1, -1]}, "se of 'b' is negative"),
        (GOOD | {"upper": [2, 3]}, "only one of the columns lower and upper"),
        (GOOD | {"lower": [0, 4], "upper": [2, 3]}, "lower of 'b' is above"),
        (GOOD | {"lower": [0, None], "upper": [2, 3]}, "lower of 'b' is NaN"),
        (GOOD | {"p": [0.5, 1.5]}, "p of 'b' is outside"),
        (GOOD | {"df": [0, 5]}, "df of 'a' is 0 or less"),
    ],
)
def test_a_bad_table_is_a_failure_with_its_reason(table, reason):
    found = apply(lambda _: table)
    assert found.failure.fault == "bad_table"
    assert reason in found.reason


def test_an_exception_is_a_failure_with_its_message_and_line():
    found = apply(lambda data: data["x"])
    assert found.failure.fault == "exception"
    assert found.reason.startswith("The method raised KeyError: 'x' (test_calling.py, line ")
    assert "SystemExit: 3" in apply(lambda _: sys.exit(3)).reason
    assert len(apply(lambda _: int("\ud800\n" * 1000)).reason.encode()) < 1000


@pytest.mark.parametrize("time_limit", [None, 60])
def test_an_interruption_is_no_failure(time_limit):
    def interrupted(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        apply(interrupted, time_limit=time_limit)


def test_random_numbers_follow_the_seed_and_leave_the_callers_alone(capsys):
    def noisy(_, rng):
        print("working")
        return [(name, draw(), 1) for name, draw in (("a", rng.random), ("b", np.random.random), ("c", random.random))]

    before = np.random.get_state()[1].tolist(), random.getstate()
    first, again, other = (apply(noisy, True, seed).estimates for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).all()
    assert (np.random.get_state()[1].tolist(), random.getstate()) == before
    assert capsys.readouterr()[:2] == ("", "working\n" * 3)
