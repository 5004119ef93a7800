import pandas as pd
import pytest
from pydantic import ValidationError

from copjm.config.data import DataSettings
from copjm.data.formulas.design import Design
from copjm.data.loading import load_new_subjects
from copjm.errors import DataError
from tests.data.test_loading import MODEL, load, table


def late(**edits):
    """Id 2 is followed from 0 to 3. Id 10 enters at 0.5, is first seen at 1, and has the event at 5."""
    frame = table(time={1: 1}).assign(entry=pd.Series([0.5, 0.5, 0, 0, 0], dtype=object))
    for name, cells in edits.items():
        for row, value in cells.items():
            frame.loc[row - 1, name] = value
    return frame


def test_entry_is_read_for_each_subject():
    cohort = load(late(entry={2: None}), entry="entry")
    assert (cohort.entry.tolist(), cohort.time.tolist()) == ([0, 0.5], [0, 1, 3, 1, 2])
    assert "Follow-up starts after time zero for 1 subject; the latest entry is at 0.5." in cohort.notes
    assert load(late()).entry is None
    assert load(late().assign(entry=0), entry="entry").entry is None


def test_entry_follows_the_clock_of_the_other_times():
    frame, times = late(), ("time", "end", "entry")
    dates = {name: pd.Timestamp("2020-01-01") + pd.to_timedelta(frame[name] * 14, unit="D") for name in times}
    dated = load(frame.assign(**dates, zero="2020-01-01"), entry="entry", origin="zero", unit="weeks")
    assert dated.entry.tolist() == [0, 1]
    ages = frame.assign(**{name: frame[name] + frame.age for name in times}, zero=frame.age)
    assert load(ages, entry="entry", origin="zero").entry.tolist() == [0, 0.5]
    subjects = frame.drop_duplicates("id").assign(entry=[365.25, 0])
    units = {"time": "years", "end": "years", "entry": "days"}
    two = load(frame[["id", "time", "y", "dose"]], subjects, entry="entry", unit="years", recorded_in=units)
    assert two.entry.tolist() == [0, 1]
    wide = subjects.drop(columns=["time", "y"]).assign(entry=[0.5, 0], y0=[None, 1], y1=[2, 3])
    assert load(wide, entry="entry", wide={"y": {"y0": 0, "y1": 1}}).entry.tolist() == [0, 0.5]


def test_a_visit_at_entry_survives_rounding():
    cohort = load(late(entry={1: 1 + 1e-13, 2: None}), entry="entry")
    assert cohort.entry[1] == cohort.time[3] == 1


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ((1.5, 1.5), r"'time' is before the time of entry, 'entry', for id 10 \(row 1\).*visits_before_entry: drop"),
        ((-1, -1), r"'entry' is before time zero for id 10 \(rows 1, 2\)"),
        ((None, None), r"'entry' is missing for id 10 \(rows 1, 2\)\. Write time zero"),
        ((0.5, 1), r"'entry' changes within a subject: id 10 \('0.5' in row 1, '1' in row 2\)"),
        ((6, 6), "'entry' is after the end of follow-up for id 10"),
        ((5, 5), "'entry' is the time of the event for id 10"),
    ],
)
def test_a_bad_entry_gets_one_message(entries, message):
    with pytest.raises(DataError, match=message) as refusal:
        load(late(entry=dict(enumerate(entries, 1))), entry="entry")
    assert "\n" not in str(refusal.value)


def test_what_precedes_entry_can_be_left_out():
    cohort = load(late(entry={1: 1.5, 2: 1.5}), entry="entry", visits_before_entry="drop")
    assert (cohort.entry.tolist(), cohort.time.tolist()) == ([0, 1.5], [0, 1, 3, 2])
    assert "Left out 1 visit before entry." in cohort.notes
    censored_at_entry = load(late(entry={3: 3, 4: 3, 5: 3}), entry="entry", visits_before_entry="drop")
    assert censored_at_entry.entry.tolist() == [3, 0.5]


def test_new_subjects_enter_at_their_first_visit_unless_told():
    settings, designs = DataSettings(entry="entry"), [Design.learn(MODEL, load(late()), "time")]
    assert load_new_subjects(settings, designs, late()).entry.tolist() == [0, 0.5]
    cohort = load_new_subjects(settings, designs, late().drop(columns=["entry", "end", "status"]))
    assert cohort.entry.tolist() == [0, 1]
    assert "There is no 'entry' for 2 subjects, so the first visit was taken as the entry." in cohort.notes


def test_entry_needs_a_column_of_its_own():
    with pytest.raises(DataError, match=r"no column 'entri', which `data\.entry` names\. Did you mean 'entry'"):
        load(late(), entry="entri")
    with pytest.raises(ValidationError, match="`origin` and `entry` both name"):
        DataSettings(entry="entry", origin="entry")
