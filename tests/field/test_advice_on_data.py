"""Each message about the data that proposes a key or a change: the proposal is applied, and the fit is then quiet.

A row has the tables, the config's changes, a part of the message, and the remedy. SPELT takes the remedy from the
message's own `key: value` pairs. Otherwise it holds further changes, with `tables` for a mended file.
"""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.field.test_layouts import TIMES, WIDE, adam
from tests.field.trial import BY_DATE, DAYS, FILES, YEARS, edited, fit, proposals

SPELT, FIRST = "every pair", "the first pair"
MENDED = {"tables": YEARS}
CSV = YEARS.to_csv(index=False)
ARM = YEARS.assign(arm=np.where(YEARS.id % 2, "муж", "жен"))
WITH_ARM = {"model.survival": "~ arm"}
DOSE = YEARS.assign(dose=YEARS.index % 5)
WITH_DOSE = {"model.longitudinal": "log(bili) ~ time + dose"}
ONE, SUBJECTS = YEARS.index[YEARS.id == 1], YEARS.drop_duplicates("id")[["id", "end", "status", "age"]]
VISITS, TWO = YEARS[["id", "time", "bili"]], {"data.subjects": "s.csv"}
TWICE = pd.concat([ARM, ARM.head(1).assign(bili=3, arm="жен")])
ADAM = {"data.file": "adlb.csv", "data.subjects": "adtte.csv", "data.id": "USUBJID", "data.time": "ADY"}
ADAM |= {"data.end": "AVAL", "data.status": "CNSR", "data.events": [0], "model.survival": "~ 1"}
ADAM |= {"model.longitudinal": "log(AVAL) ~ ADY", "data.negative_times": "drop", "data.visits_after_end": "drop"}
BILI, OS = {"data.where": {"PARAMCD": "BILI"}}, {"data.subjects_where": {"PARAMCD": "OS"}}
R_FILE = BY_DATE | {"data.file": str(FILES / "classes.rds")}
R_WEEKS = R_FILE | {"data.time": "weeks_visit", "data.end": "days_last", "data.origin": None}
R_WEEKS |= {"model.longitudinal": "log(bili) ~ weeks_visit"}
LATE, ENTRY = YEARS.assign(entry=0.0), {"data.entry": "entry"}
STOPS = YEARS.groupby("id").time.shift(-1)
INTERVALS = YEARS.rename(columns={"time": "start"}).assign(
    end=STOPS.fillna(YEARS.end), status=YEARS.status * STOPS.isna()
)
TWO_CAUSES, CAUSES = YEARS.assign(status=YEARS.status * (1 + YEARS.id % 2)), {"data.causes": {"a": [1], "b": [2]}}
START_STOP = {"data.start": "start", "data.stop": "end"}
COPIED = INTERVALS.assign(bili=INTERVALS.bili.mask(INTERVALS.groupby("id").cumcount() % 3 == 2).ffill())


def dates(written, frame=DAYS):
    return frame.assign(**{name: frame[name].dt.strftime(written) for name in ("entry", "visit", "last")})


def early_in_the_month():
    return dates(
        "%d/%m/%Y",
        DAYS.assign(**{n: DAYS[n] - pd.to_timedelta(DAYS[n].dt.day - 1, "D") for n in ("entry", "visit", "last")}),
    )


def workbook(**sheets):
    with pd.ExcelWriter(content := io.BytesIO()) as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False)
    return content.getvalue()


def zipped():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("d.csv", CSV)
    return content.getvalue()


def blanked_limits():
    tables = adam()
    low = tables["adlb.csv"].AVAL < 0.6
    texts = np.where(low, "<0.6", tables["adlb.csv"].AVAL.astype(str))
    return tables | {"adlb.csv": tables["adlb.csv"].assign(AVALC=texts, AVAL=tables["adlb.csv"].AVAL.mask(low))}


ADVICE = [
    # Files
    (YEARS, {"data.file": "dd.csv"}, "Did you mean d.csv?", {"data.file": "d.csv"}),
    ({"d.zip": zipped()}, {"data.file": "d.zip"}, "unpack it", MENDED | {"data.file": "d.csv"}),
    ({"d.csv": bytes(range(256))}, {}, "Use CSV", MENDED),
    *(
        ({f"d.{kind}": "text"}, {"data.file": f"d.{kind}"}, advice, MENDED | {"data.file": "d.csv"})
        for kind, advice in [("xlsx", "or as CSV"), ("dta", "or as CSV"), ("rds", "Save the data frame alone")]
    ),
    ({"d.csv": ARM.to_csv().encode("cp1251")}, WITH_ARM, "Set `data.encoding`", {"data.encoding": "cp1251"}),
    ({"d.csv": ARM.to_csv().encode("cp1251")}, WITH_ARM | {"data.encoding": "utf-8"}, "as UTF-8", {"tables": ARM}),
    ({"d.csv": CSV.replace(",", "!")}, {}, "`data.delimiter`", {"data.delimiter": "!"}),
    ({"d.csv": CSV.replace("14.5", "14,5")}, {}, "Put text with ',' in quotes", MENDED),
    ({"d.csv": "\n" + CSV}, {"data.header": 1}, "correct `data.header`", {"data.header": 2}),
    ({"d.xlsx": workbook(A=YEARS, B=YEARS)}, {"data.file": "d.xlsx"}, "Set `data.sheet`", {"data.sheet": "B"}),
    (YEARS.rename(columns={"end": "ends"}), {}, "Did you mean 'ends'?", {"data.end": "ends"}),
    # Values
    (edited(YEARS, 5, bili="lost"), {}, "mean missing in `data.na`", {"data.na": ["lost"]}),
    (edited(YEARS, 5, bili="1,234"), {}, "name it in `data.decimal`", {"data.decimal": "."}),
    (
        edited(YEARS, 5, bili="BLQ"),
        {},
        "Write each with its limit",
        {"tables": edited(YEARS, 5, bili="<0.5"), "data.detection_limit": "half"},
    ),
    (edited(YEARS, ONE, age=">89"), {}, "beyond a detection limit", FIRST),
    (edited(YEARS, 5, bili=0), {}, "or change the formula", {"model.longitudinal": "log(bili + 1) ~ time"}),
    (
        YEARS.assign(age=np.where(YEARS.age < 55, "<55", ">=55")),
        {},
        "in `data.levels`",
        {"data.levels": {"age": ["<55", ">=55"]}},
    ),
    (edited(ARM, ONE, arm="Муж"), WITH_ARM, "list one spelling", {"data.levels": {"arm": ["муж", "жен"]}}),
    (
        edited(ARM, ONE, arm="#REF!"),
        WITH_ARM,
        "in `data.na`",
        {"data.na": ["#REF!"], "data.missing_covariates": "drop-subjects"},
    ),
    (
        DAYS,
        {"model.survival": "~ entry"},
        "Give it as a number",
        {"tables": DAYS.assign(entry=DAYS.entry.dt.day)},
    ),
    (None, R_FILE | {"model.longitudinal": "log(bili_coded) ~ visit"}, "despite its label", FIRST),
    (None, R_FILE | {"model.survival": "~ age_strange"}, "as plain numbers", SPELT),
    (None, R_FILE | {"model.survival": "~ packed"}, "Name one of its columns", {"model.survival": "~ packed.age"}),
    (None, R_FILE | {"data.status": "vital"}, "has the label 'Alive'", FIRST),
    (
        blanked_limits(),
        ADAM | BILI | OS,
        "use AVALC as the marker",
        {"model.longitudinal": "log(AVALC) ~ ADY", "data.detection_limit": "half"},
    ),
    (blanked_limits(), ADAM | BILI | OS, '`data.na: [NA, "<0.6"]`', {"data.na": ["NA", "<0.6"]}),
    (YEARS.assign(arm=np.where(YEARS.id % 2, "NA", "EU")), WITH_ARM, "If 'NA' is a category", SPELT),
    # Status
    (YEARS.assign(status=YEARS.status + 1), {}, "in `data.events`", {"data.events": [2]}),
    (YEARS.assign(cnsr=(1 - YEARS.status) * (1 + YEARS.id % 2)), {"data.status": "cnsr"}, "every positive", SPELT),
    (TWO_CAUSES, {}, "in `data.causes` instead", CAUSES),
    (TWO_CAUSES, CAUSES | {"data.events": [1, 2]}, "remove one", {"data.events": None}),
    (TWO_CAUSES, {"data.causes": {"a": [1], "b": [1, 2]}}, "keep it in one", CAUSES),
    (TWO_CAUSES, {"data.causes": {"a": [1], "long": [2]}}, "rename it", CAUSES),
    (TWO_CAUSES, {"data.causes": {"a": [1], "b": [2], "c": [3]}}, "or remove the cause", CAUSES),
    (YEARS.assign(status=0), {}, "check `data.status`", MENDED),
    (YEARS.assign(alive=YEARS.status == 0), {"data.status": "alive"}, "the name suggests otherwise", FIRST),
    # Irregular rows
    *(
        (edited(DOSE, 5, dose=None), WITH_DOSE, rule, {"data.missing_covariates": rule})
        for rule in ("drop-subjects", "drop-visits", "carry-forward")
    ),
    (edited(YEARS, ONE, end=None), {}, "'end' is missing", SPELT),
    (edited(YEARS, ONE, status=None), {}, "'status' is missing", SPELT),
    (edited(YEARS, ONE, end=-1), {}, "'end' is before time zero", SPELT),
    (YEARS.assign(end=YEARS.end.where(YEARS.status == 1)), {}, "when they were last seen", MENDED),
    (DAYS.assign(entry=DAYS.entry.where(DAYS.status == 1)), BY_DATE, "Fill in their time zero", {"tables": DAYS}),
    ({"d.csv": VISITS, "s.csv": SUBJECTS[1:]}, TWO, "there is no row in s.csv", SPELT),
    ({"d.csv": VISITS, "s.csv": SUBJECTS.query("status == 1")}, TWO, "add their rows", {"tables": {"s.csv": SUBJECTS}}),
    (edited(YEARS, 5, time=None), {}, "'time' is missing", SPELT),
    (edited(YEARS, 1, time=3), {}, "after the end of follow-up", SPELT),
    *((edited(YEARS, 0, time=-1), {}, rule, {"data.negative_times": rule}) for rule in ("drop", "baseline")),
    *((TWICE, {}, "first, last or mean", {"data.duplicate_visits": rule}) for rule in ("first", "last", "mean")),
    (
        TWICE,
        {"data.duplicate_visits": "mean", "model.longitudinal": "log(bili) ~ time + arm"},
        "to first or last",
        {"data.duplicate_visits": "first"},
    ),
    (YEARS.assign(age=None), {}, "take it out of the formulas", {"model.survival": "~ 1"}),
    (
        DOSE.assign(dose=DOSE.dose.where(DOSE.time > 0)).query("end > 4"),
        WITH_DOSE,
        "earlier values, or to drop-visits.",
        {"data.missing_covariates": "drop-visits"},
    ),
    # Times
    (DAYS, {"data.unit": "weeks"}, "too large to be weeks", SPELT),
    (DAYS, BY_DATE | {"data.origin": None}, "Set `data.origin`", {"data.origin": "entry"}),
    (DAYS, BY_DATE | {"data.unit": None}, "Set `data.unit`", {"data.unit": "years"}),
    (dates("%d/%m/%y"), BY_DATE, "such as '%d/%m/%y'", {"data.date_format": "%d/%m/%y"}),
    (dates("%A %d %B %Y"), BY_DATE, "If they are dates", {"data.date_format": "%A %d %B %Y"}),
    (dates("%Y%m%d"), BY_DATE, "dates written as numbers", SPELT),
    (early_in_the_month(), BY_DATE | {"data.duplicate_visits": "first"}, "day first or month first", FIRST),
    (DAYS, {"data.unit": "years"}, "too large to be years", SPELT),
    (DAYS, BY_DATE | {"data.end": "end"}, "too large to be years", SPELT),
    (YEARS.assign(end=DAYS.end), {"data.unit": "years"}, "`data.recorded_in: {time: years, end: days}`", SPELT),
    (YEARS, {"data.unit": "years"}, "If they are years already", SPELT),
    (DAYS.assign(last=DAYS.end + 27_419), BY_DATE, "`data.origin` cannot be applied", {"tables": DAYS}),
    (YEARS.assign(time=DAYS.time), {}, "`data.recorded_in: {time: days, end: years}`", SPELT),
    (YEARS.assign(time=DAYS.time), {"data.visits_after_end": "drop"}, "at most visits", SPELT),
    (YEARS.assign(end=12 * YEARS.end), {}, "{time: years, end: months}", SPELT),
    (DAYS.assign(time=DAYS.time / 7), {}, "{time: weeks, end: days}", SPELT),
    (
        YEARS.query("time < 2.3"),
        {},
        "as in {time: months, end: months}",
        {"data.recorded_in": {"time": "months", "end": "months"}, "data.unit": "months"},
    ),
    (None, R_WEEKS | {"data.unit": None}, "Set the model's unit", SPELT),
    (None, R_WEEKS | {"data.recorded_in": "days"}, "give each column's unit", SPELT),
    (None, R_WEEKS | {"data.recorded_in": "days"}, "Remove that key", {"data.recorded_in": None}),
    # Layouts
    (adam(), ADAM, "Keep one kind", SPELT),
    (adam(), ADAM | BILI, "needs its own filter", SPELT),
    (adam(), ADAM | OS | {"data.duplicate_visits": "mean"}, "several tests would be read as one marker", SPELT),
    (
        adam(),
        ADAM | OS | {"data.where": {"PARAMCD": "BILI", "AVALU": "DAYS"}},
        "Move that condition",
        BILI | {"data.subjects_where": {"PARAMCD": "OS", "AVALU": "DAYS"}},
    ),
    (adam(), ADAM | BILI | {"data.subjects": None}, "Set `data.subjects`", OS | {"data.subjects": "adtte.csv"}),
    (
        YEARS,
        {"data.subjects_where": {"id": list(range(1, 36))}},
        "or use `data.where`",
        {"data.subjects_where": None, "data.where": {"id": list(range(1, 36))}},
    ),
    (
        {"d.csv": VISITS, "s.csv": SUBJECTS.rename(columns={"end": "time"})},
        {"data.end": "time"},
        "set `data.subjects`",
        TWO,
    ),
    (WIDE, {"model.longitudinal": "log(y) ~ time"}, "a column for each visit", SPELT),
    (
        WIDE.rename(columns={"end": "time"}),
        {"data.wide": {"bili": TIMES}, "data.end": "time"},
        "`data.time: visit_time`",
        {"data.time": "visit_time", "model.longitudinal": "log(bili) ~ visit_time"},
    ),
    (
        WIDE.assign(bili=1),
        {"data.wide": {"bili": TIMES}},
        "Give the new one another name",
        {"data.wide": {"y": TIMES}, "model.longitudinal": "log(y) ~ time"},
    ),
    # Entry and intervals
    (edited(LATE, ONE, entry=0.1), ENTRY, "before the time of entry", SPELT),
    (edited(LATE, ONE, entry=None), ENTRY, "Write time zero", {"tables": LATE}),
    (edited(LATE, ONE, entry=-1), ENTRY, "'entry' is before time zero", SPELT),
    (edited(LATE, ONE, entry=9), ENTRY, "'entry' is after the end", SPELT),
    (edited(LATE, ONE, entry=YEARS.end[ONE[0]]), ENTRY, "'entry' is the time of the event", SPELT),
    (INTERVALS.assign(time=INTERVALS.start), {}, "set `data.start` and `data.stop`", START_STOP),
    (
        INTERVALS.assign(time=YEARS.end),
        START_STOP,
        "call the time start",
        {"data.time": "start", "model.longitudinal": "log(bili) ~ start"},
    ),
    (
        INTERVALS.assign(status=YEARS.status, last=INTERVALS.status),
        START_STOP,
        "last row only",
        {"data.status": "last"},
    ),
    (INTERVALS.drop(index=3), START_STOP, "add the missing rows", {"tables": INTERVALS}),
    (COPIED, START_STOP, "`data.carried_values: drop`", FIRST),
    (COPIED, START_STOP, "`data.carried_values: keep`", {"data.carried_values": "keep"}),
    # Formulas
    *(
        (
            DOSE,
            {"model.longitudinal": f"log(bili) ~ time + {wrong}"},
            advice,
            {"model.longitudinal": f"log(bili) ~ time + {right}"},
        )
        for wrong, advice, right in [
            ("time^2", "write I(x^2)", "I(time^2)"),
            ("2 * dose", "inside I()", "I(2 * dose)"),
            ("poly(dose, 5)", "lower the degree", "poly(dose, 4)"),
            ("bs(dose, df=2)", "or use ns()", "ns(dose, df=2)"),
            ("ns(dose, df=2, knots=c(2))", "not both", "ns(dose, knots=c(2))"),
            ("ns(dose, df=9)", "lower it, or give `knots`", "ns(dose, df=2)"),
            ("ns(dose, knots=c(7))", "move the knots", "ns(dose, knots=c(2))"),
            ("ns(dose, df=2, Boundary.knots=c(7, 8))", "Widen or remove Boundary.knots", "ns(dose, df=2)"),
        ]
    ),
    (
        YEARS,
        {"model.random": "~ abs(time - 2)"},
        "bs(time, knots=c(2), degree=1)",
        {"model.random": "~ bs(time, knots=c(2), degree=1)"},
    ),
    (YEARS, {"model.longitudinal": "log(bili) ~"}, "write `~ 1`", {"model.longitudinal": "log(bili) ~ 1"}),
    (YEARS.assign(died=YEARS.status, status=0), {}, "check `data.status`", {"data.status": "died"}),
    (YEARS.assign(arm="a"), WITH_ARM, "take it out of the formula", {"model.survival": "~ 1"}),
]


@pytest.mark.parametrize(("tables", "changes", "advice", "remedy"), ADVICE, ids=[row[2] for row in ADVICE])
def test_the_advice_can_be_followed(tmp_path, tables, changes, advice, remedy):
    first = fit(tmp_path, tables, changes)
    assert first.status == 2 or first.warnings
    assert advice in first.said
    if isinstance(remedy, str):
        spelt = proposals(first.said)
        remedy = {key: value for pair in (spelt[:1] if remedy is FIRST else spelt) for key, value in pair.items()}
    remedy = dict(remedy)
    fit(tmp_path, remedy.pop("tables", None), changes | remedy).quiet()
