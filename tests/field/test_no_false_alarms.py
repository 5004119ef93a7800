"""Configs that are right get no warning."""

from pathlib import Path

import pytest

import copjm
from tests.field.trial import BY_DATE, DAYS, YEARS, command, fit

ROOT = Path(__file__).parents[2]
IN_YEARS = {"data.unit": "years", "data.recorded_in": "years"}
SERIAL = DAYS.assign(time=DAYS.time + 45_000, end=DAYS.end + 45_000, start=45_000)


def on_a_clock(start):
    return YEARS.assign(time=YEARS.time + start, end=YEARS.end + start, start=start)


@pytest.mark.parametrize(
    ("frame", "changes"),
    [
        (YEARS, IN_YEARS),
        (on_a_clock(YEARS.age), IN_YEARS | {"data.origin": "start"}),
        (on_a_clock(1990.5), IN_YEARS | {"data.origin": "start"}),
        (SERIAL, {"data.unit": "years", "data.origin": "start", "data.recorded_in": "days"}),
        (DAYS, BY_DATE | {"data.end": "end", "data.recorded_in": "days"}),
        (DAYS, {"data.origin": "entry", "data.unit": "years", "data.recorded_in": "days"}),
        *((YEARS.rename(columns={"status": name}), {"data.status": name}) for name in ("uncensored", "surv_status")),
        (YEARS.rename(columns={"status": "cens"}), {"data.status": "cens", "data.events": [1]}),
        (YEARS, {"model.longitudinal": "log(bili) ~ bs(time, df=1, degree=1, Boundary.knots=c(0, 14.11))"}),
    ],
    ids=range(10),
)
def test_the_same_association(tmp_path, clean, frame, changes):
    assert fit(tmp_path, frame, changes).quiet().estimate["gamma"] == pytest.approx(clean.estimate["gamma"], rel=1e-4)


def test_day_numbers_in_days_and_visits_in_the_first_years(tmp_path):
    in_days = fit(tmp_path, SERIAL, {"data.unit": "days", "data.recorded_in": "days", "data.origin": "start"})
    assert "converted" not in in_days.said
    in_days.quiet()
    fit(tmp_path, YEARS.query("time < 3.5")).quiet()
    fit(tmp_path, DAYS.query("time < 800"), BY_DATE).quiet()


def test_no_note_states_a_conversion_of_dates_that_did_not_happen(tmp_path):
    assert "converted" not in fit(tmp_path, DAYS, BY_DATE | {"data.recorded_in": "weeks"}).said


@pytest.mark.parametrize(
    "config",
    [*ROOT.glob("configs/*.yaml"), *Path(copjm.__file__).parent.glob("templates/*.yaml")],
    ids=lambda path: path.name,
)
def test_the_shipped_configs(config):
    checked = command("check", config)
    assert (checked.exit_code, checked.stderr) == (0, "")
