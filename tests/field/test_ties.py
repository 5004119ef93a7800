"""Times that are equal stay equal, whatever was subtracted, converted or rounded on the way."""

import numpy as np
import pandas as pd
import pytest

import copjm
from copjm.config.data import DataSettings
from copjm.data.loading import load_cohort
from tests.data.formulas.simple import one_marker
from tests.field.trial import CASES, DAYS, YEARS, command

ON_AGE, EXACT = (pd.read_csv(CASES / "origin-roundoff" / name) for name in ("d.csv", "e.csv"))
TENTHS = EXACT.assign(time=EXACT.time / 10, end=(EXACT.end / 10).round(6))
# Every other subject is last seen at their last visit, and every third enters at their second.
AT_A_VISIT = DAYS.assign(end=DAYS.end.where(DAYS.id % 2 == 0, DAYS.groupby("id").time.transform("max")), y=DAYS.bili)
AT_A_VISIT = AT_A_VISIT.query("id % 3 != 0 or time > 0").assign(entry=lambda d: d.groupby("id").time.transform("min"))
AT_A_VISIT = AT_A_VISIT.query("end > entry")[["id", "time", "entry", "end", "status", "y"]]


def load(frame, **keys):
    return load_cohort(DataSettings(**keys), [one_marker("y ~ 1", "~ 1", "~ 1")], frame)


def shifted(frame, origin, stored=float):
    times = {"origin": origin, "time": frame.time + origin, "end": frame.end + origin}
    return frame.assign(**{name: each.astype(stored).astype(float) for name, each in times.items()})


def test_an_origin_changes_no_estimate_and_nobody_at_risk(case):
    folder = case("origin-roundoff")
    for name in ("c", "right"):
        with (folder / f"{name}.yaml").open("a") as config:
            config.write("  validation: [apparent]\n  method: first-order\n  bootstrap: 0\n")
        assert command("fit", f"{name}.yaml", "--out", name, "--jobs", 1).exit_code == 0
    found, right = (copjm.summarize(name, figures=False).tables for name in ("c", "right"))
    assert found["coefficients"].estimate.to_numpy() == pytest.approx(right["coefficients"].estimate.to_numpy())
    locf = found["coefficients"].query("candidate == 'LOCF' and parameter == 'gamma.value'")
    assert locf.estimate.item() == pytest.approx(0.687, abs=5e-4)
    assert found["accuracy"].at_risk.tolist() == right["accuracy"].at_risk.tolist()
    assert found["accuracy"].at_risk.iloc[0] == 156


@pytest.mark.parametrize(
    ("frame", "keys", "right"),
    [
        (ON_AGE, {"time": "age", "end": "age_end", "origin": "age0"}, EXACT),
        (shifted(TENTHS, 1990 + EXACT.id / 7), {"origin": "origin"}, TENTHS),
        (shifted(TENTHS, ON_AGE.age0, np.float32), {"origin": "origin"}, TENTHS),
        (EXACT.assign(time=ON_AGE.age - ON_AGE.age0, end=ON_AGE.age_end - ON_AGE.age0), {}, EXACT),
        (TENTHS.assign(time=EXACT.time * 1.2, end=EXACT.end * 1.2), {"recorded_in": "months", "unit": "years"}, TENTHS),
    ],
    ids=["age", "calendar years", "single precision", "subtracted by the user", "converted"],
)
def test_the_times_are_those_of_the_plain_file_to_the_bit(frame, keys, right):
    found, wanted = load(frame, **keys), load(right)
    assert (found.time.tolist(), found.end.tolist()) == (wanted.time.tolist(), wanted.end.tolist())


def test_ties_between_subjects_survive_where_no_time_is_round():
    thirds = EXACT.assign(time=EXACT.time / 3, end=EXACT.end / 3)
    found, wanted = load(shifted(thirds, ON_AGE.age0), origin="origin"), load(EXACT)
    ranks = (np.unique([*each.time, *each.end], return_inverse=True)[1].tolist() for each in (found, wanted))
    assert next(ranks) == next(ranks)


def test_ordinary_times_keep_their_bits():
    cohort = load(YEARS.rename(columns={"bili": "y"}))
    assert cohort.time.tolist() == YEARS.time.tolist()
    assert cohort.end.tolist() == YEARS.groupby("id").end.first().tolist()
    assert "Restored" not in "".join(cohort.notes)


@pytest.mark.parametrize(
    ("rounded", "unit", "written"),
    [
        (["end", "entry"], "months", lambda days: round(days / 30.4375, 2)),
        (["end", "entry"], "years", lambda days: float(f"{days / 365.25:.6g}")),
        (["time"], "weeks", lambda days: round(days / 7, 1)),
    ],
)
def test_a_visit_at_a_rounded_end_or_entry_is_at_it(rounded, unit, written):
    units = dict.fromkeys(["time", "end", "entry"], "days") | dict.fromkeys(rounded, unit)
    frame = AT_A_VISIT.assign(**{name: AT_A_VISIT[name].map(written) for name in rounded})
    cohort = load(frame, entry="entry", unit="days", recorded_in=units)
    assert (cohort.time == cohort.end[cohort.subject]).tolist() == (AT_A_VISIT.time == AT_A_VISIT.end).tolist()
    assert (cohort.time == cohort.entry[cohort.subject]).tolist() == (AT_A_VISIT.time == AT_A_VISIT.entry).tolist()


def test_a_visit_a_day_after_a_rounded_end_is_still_after_it():
    frame = AT_A_VISIT.assign(end=((AT_A_VISIT.end - 1) / 30.4375).round(2))
    with pytest.raises(copjm.DataError, match="after the end of follow-up"):
        load(frame, unit="days", recorded_in={"time": "days", "end": "months"})


@pytest.mark.parametrize(("status", "later", "tied"), [(1, 3e-6, True), (1, 1 / 365.25, False), (0, 3e-6, False)])
def test_an_event_an_instant_after_a_visit_is_at_it(status, later, tied):
    frame = YEARS.rename(columns={"bili": "y"})
    last = frame.query("id == 1").time.max()
    frame.loc[frame.id == 1, ["end", "status"]] = last + later, status
    assert load(frame).end[0] == (last if tied else last + later)
