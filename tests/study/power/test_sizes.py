"""The search for a number of subjects, on curves whose answer is known, and then on studies."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import chndtr, ndtr

import copjm as api
from copjm.study.power.search import Search
from tests.study.small import CAUSES, contents, copjm, study, write_study

CURVES = {
    "wald": lambda n: ndtr(2.8 * np.sqrt(n) - 1.96),
    "four df": lambda n: 1 - chndtr(9.4877, 4, 12 * n),
}
QUICK = {"candidates": {"LOCF": {"method": "locf"}}, "simulation.scenarios.late": None}


def search(curve, rng, target=0.8, mcse=0.007):
    done = {}

    def simulate(wanted):
        for size, replicates in wanted.items():
            before, hits = done.get(size, (0, 0))
            done[size] = replicates, hits + rng.binomial(replicates - before, curve(size))
        return {size: done[size][1] for size in wanted}

    return Search(simulate, target, mcse, 10_000).run(200)


@pytest.mark.parametrize(("kind", "scale", "target"), [("wald", 400, 0.8), ("wald", 3000, 0.9), ("four df", 250, 0.8)])
def test_the_power_at_the_answer_has_the_stated_error_and_the_interval_covers(kind, scale, target):
    def curve(size):
        return CURVES[kind](size / scale)

    rng, searches = np.random.default_rng(0), 150
    answers = [search(curve, rng, target) for _ in range(searches)]
    power = np.array([curve(each.subjects) for each in answers])
    assert abs(power.mean() - target) < 0.0008 + 4 * 0.007 / np.sqrt(searches)  # rounding up adds at most the first
    assert power.std() == pytest.approx(0.007, rel=0.25)  # an SD of 150 values has an error of 6%
    covered = sum(curve(each.lower - 1) <= target <= curve(each.upper) for each in answers)
    assert stats.binomtest(covered, searches, 0.95, alternative="less").pvalue > 1e-3


def test_a_target_out_of_reach_gets_no_number():
    rng = np.random.default_rng(0)
    for curve in (lambda n: 0.05, lambda n: 0.7 * CURVES["wald"](n / 100), lambda n: CURVES["wald"](n / 13_000)):
        found = search(curve, rng)
        assert found.subjects is None
        assert "cannot be reached with up to 10,000" in found.reason
    assert search(lambda n: 0.99, rng)[:3] == (10, None, 10)


def mean_age(data):
    """A z test of a mean of 0.25 with SD 1: 80% power takes (2.8016 / 0.25)^2 = 125.6 subjects."""
    age = data.groupby("id")["age"].first()
    return [("shift", age.mean() + 0.25, 1 / np.sqrt(len(age)))]


def test_a_study_gives_the_textbook_size(tmp_path):
    config = study(QUICK | {"candidates": {"Z": {"method": "z"}}, "simulation.scenarios.yearly.visits": {"at": [0]}})
    (found,) = api.power(config, tmp_path, parameter="shift", methods={"z": mean_age}, mcse=0.02, jobs=1).itertuples()
    assert abs(ndtr(0.25 * np.sqrt(found.subjects) - 1.96) - 0.8) < 3.5 * found.power_mcse
    assert found.lower < found.subjects < found.upper
    assert found.replicates == pd.read_csv(tmp_path / "power/tables/sizes.csv")["replicates"].sum()


def test_an_interrupted_search_carries_on_to_the_same_answer(tmp_path, monkeypatch):
    config = write_study(
        tmp_path / "s.yaml", QUICK | {"simulation.vary": {"subjects": [50, 60], "truth.survival.age": [0, 0.5]}}
    )
    command = ("power", config, "--parameter", "surv.age", "--mcse", 0.05, "--format", "csv", "--jobs", 1, "--out")
    whole = copjm(*command, tmp_path / "whole")
    null, effect = pd.read_csv(io.StringIO(whole.stdout)).to_dict("records")
    assert np.isnan(null["subjects"])
    assert null["replicates"] == 0
    assert "cannot be reached: surv.age = 0 is true" in null["reason"]
    assert "cannot be reached" in whole.stderr
    assert (effect["candidate"], effect["truth.survival.age"], effect["true"]) == ("LOCF", 0.5, 0.5)

    line = Search._line
    monkeypatch.setattr(Search, "_line", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
    copjm(*command, tmp_path / "parts", status=1)
    monkeypatch.setattr(Search, "_line", line)
    assert copjm(*command, tmp_path / "parts").stdout == whole.stdout
    before = contents(tmp_path / "parts")
    assert "reject with" in whole.stderr
    assert "reject with" not in copjm(*command, tmp_path / "parts").stderr
    assert contents(tmp_path / "parts") == before


def test_failures_count_as_not_rejecting_and_another_estimand_is_pointed_out(tmp_path):
    def unreliable(data, rng):
        return [("gamma.value", 1, 0.1), ("surv.arm[T.drug]", 1, 0.1)] if rng.random() < 0.5 else None

    config = study(QUICK | {"candidates": {"U": {"method": "u"}}})
    found = api.power(
        config, tmp_path, parameter="surv.arm[T.drug]", methods={"u": unreliable}, max_subjects=80, jobs=1
    )
    for words in ("cannot be reached", "count as not rejecting", "it is -0.4, where that is -0.7"):
        assert words in found["reason"][0]


def test_one_causes_tau_can_be_tested(tmp_path):
    changes = CAUSES | {"simulation.cases.constant.causes": {"transplant": {"tau": 0}}}
    asked = {"test": "wald", "mcse": 0.05, "max_subjects": 20, "jobs": 1}
    null, death = (api.power(study(changes), tmp_path, cause=cause, **asked) for cause in ("transplant", "death"))
    assert "is true in this cell" in null["reason"].item()
    counts = pd.read_csv(tmp_path / "power/tables/sizes.csv")
    assert "up to 20 subjects" in death["reason"].item()
    assert 0 < counts["rejections"].item() <= counts["replicates"].item() - counts["failed"].item()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "either --parameter"),
        (("--parameter", "gama"), "Did you mean 'gamma'?"),
        (("--test", "t"), "lr, wald or score"),
        (("--test", "lr", "--candidate", "RJM"), "No candidate has the lr test"),
        (("--test", "lr", "--cause", "death"), "no cause 'death'"),
        (("--parameter", "gamma", "--target", 80), "a share from"),
        (("--parameter", "gamma", "--vary", "subjects=10"), "chooses the number of subjects"),
    ],
)
def test_a_bad_question_writes_nothing(small, tmp_path, flags, message):
    assert message in copjm("power", small, *flags, "--out", tmp_path / "out", status=2).stderr
    assert not (tmp_path / "out").exists()
