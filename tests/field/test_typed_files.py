"""What Stata, SAS, SPSS, R, pandas and workbooks know about a column is kept."""

import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

from copjm.config.data import DataSettings
from copjm.data.columns.table import Problems, ReadRequest
from copjm.data.loading import load_cohort
from copjm.data.readers import read_table
from copjm.data.readers.r_objects import unserialize
from copjm.data.readers.statistical import sas_cells, spss_cells, stata_cells
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker
from tests.field.trial import CASES, DATED, DAYS, FILES, YEARS

BY_DATE = {"time": "visit", "end": "last", "origin": "entry", "unit": "years"}
CLASSES = FILES / "classes.rds"


def load(source, marker="bili", covariate="age", **keys):
    keys = BY_DATE | keys
    model = [one_marker(f"{marker} ~ {keys['time']}", f"~ {covariate}", "~ 1")]
    if isinstance(source, pd.DataFrame):
        return load_cohort(DataSettings(**keys), model, source)
    return load_cohort(DataSettings(file=str(source), **keys), model)


def assert_times(cohort, factor=1):
    assert cohort.time == pytest.approx(YEARS.time.to_numpy() * factor, abs=1e-9)
    assert cohort.end == pytest.approx(YEARS.groupby("id").end.first().to_numpy() * factor, abs=1e-9)
    assert not cohort.warnings


# The counts are those of 20 January 2010, 15:15:30, the example in Stata's manual.
DAY, SECOND, SPSS_SECOND = 18_282, 1_579_619_730, 1_579_619_730 + 11_903_760_000
SAS_DAYS = """DATE9. DAY DDMMYY10. DDMMYYP DOWNAME JULDAY JULIAN7. MMDDYYS10. MMYYN MONNAME MONTH MONYY7. QTR QTRR NENGO
MINGUO WEEKDATE WEEKDATX WEEKDAY WEEKU WEEKV WORDDATE18. WORDDATX YEAR4. YYMMD YYMMDDN8. YYMON YYQ YYQRC E8601DA10.
B8601DA IS8601DA NLDATE NLDATEYM EURDFDE DEUDFWDX PDJULG date9""".split()  # noqa: SIM905
SAS_SECONDS = """DATETIME20.3 DATEAMPM DTDATE9. DTMONYY DTWKDATX DTYEAR DTYYQC MDYAMPM E8601DT19. E8601DN B8601DZ
E8601LX IS8601DT NLDATM NLDATMAP EURDFDT""".split()  # noqa: SIM905
SPSS_DATES = ["DATE11", "ADATE10", "EDATE8", "JDATE7", "SDATE10", "QYR8", "MOYR8", "WKYR10", "DATETIME23.2", "YMDHMS19"]


@pytest.mark.parametrize(
    ("read", "formats", "count", "text"),
    [
        (stata_cells, ["%td", "%tdDD/NN/CCYY", "%-td", "%d", "%dD_m_Y", "%tdMonth_dd,_CCYY"], DAY, "2010-01-20"),
        (stata_cells, ["%tc", "%tcDD/NN/CCYY_HH:MM", "%-tc"], 1000 * SECOND, "2010-01-20T15:15:30"),
        (stata_cells, ["%tC"], 1000 * (SECOND + 24), "2010-01-20T15:15:30"),  # 24 leap seconds had passed
        (stata_cells, ["%tw"], 2602, "2010-01-15"),
        (stata_cells, ["%tm", "%tmMon_CCYY"], 601, "2010-02-01"),
        (stata_cells, ["%tq"], 201, "2010-04-01"),
        (stata_cells, ["%th"], 101, "2010-07-01"),
        (stata_cells, ["%ty"], 2010, "2010-01-01"),
        (sas_cells, SAS_DAYS, DAY, "2010-01-20"),
        (sas_cells, SAS_SECONDS, SECOND, "2010-01-20T15:15:30"),
        (spss_cells, SPSS_DATES, SPSS_SECOND, "2010-01-20T15:15:30"),
        (sas_cells, ["TIME8.", "HHMM", "HOUR", "MMSS", "TOD", "E8601TM", "TIMEAMPM"], 129_600, "1.5"),
        (spss_cells, ["TIME8", "DTIME12", "MTIME8.2"], 129_600, "1.5"),
    ],
)
def test_every_date_format_is_a_date(read, formats, count, text):
    found = {name: read(np.array([count, np.nan], dtype=float), name) for name in formats}
    assert {name: (cells.text(0).removesuffix(".000000"), cells.text(1)) for name, cells in found.items()} == (
        dict.fromkeys(formats, (text, ""))
    )


def test_a_number_format_is_a_number():
    plain = {
        stata_cells: ["%9.0g", "%-12.2fc", "%10.0e", "%21x", "%tg"],
        sas_cells: ["BEST12.", "8.2", "F8.", "Z5.", "COMMA10.2", "DOLLAR8.", "PERCENT7.1", "E10.", "D12.3"],
        spss_cells: ["F8.2", "WKDAY3", "MONTH3", "DOT8", "DOLLAR8", "PCT8"],
    }
    assert not [name for read, names in plain.items() for name in names if read(np.ones(1), name) is not None]


def stata(path, frame, **formats):
    pyreadstat.write_dta(frame.astype(float), str(path), variable_format=formats)
    return path


def test_statas_months_are_dates_unless_the_config_counts_them(tmp_path):
    months = DATED.assign(
        **{n: (DATED[n].dt.year - 1960) * 12 + DATED[n].dt.month - 1 for n in ("entry", "visit", "last")}
    )
    months = months.drop_duplicates(["id", "visit"]).assign(year=lambda d: 1960 + d.entry // 12)
    path = stata(tmp_path / "a.dta", months, entry="%tm", visit="%tm", last="%tm", year="%ty")
    ours = pd.read_stata(path)
    assert load(path).time == pytest.approx((ours.visit - ours.entry).dt.days / 365.25)
    assert load(path, unit=None).time.tolist() == (months.visit - months.entry).tolist()
    assert load(path, recorded_in="months").time == pytest.approx((months.visit - months.entry) / 12)
    assert set(load(path, covariate="year").baseline["year"]) == {1975}


def test_a_difference_that_kept_its_date_format_is_a_length_of_time(tmp_path):
    path = stata(tmp_path / "a.dta", DAYS[list(YEARS)], time="%tdDD/NN/CCYY", end="%tdDD/NN/CCYY")
    assert_times(load(path, time="time", end="end", origin=None))


def test_a_format_whose_meaning_is_not_in_the_file_is_named(tmp_path):
    keys = {"time": "time", "end": "end", "origin": None, "unit": None}
    with pytest.raises(DataError, match=r"'time' counts the days of a business calendar \(%tbtrial\).*dofb"):
        load(stata(tmp_path / "a.dta", DAYS[list(YEARS)], time="%tbtrial"), **keys)
    coded = YEARS.assign(arm=YEARS.id % 3, sex=YEARS.id % 2).astype(float)
    pyreadstat.write_xport(coded, str(path := tmp_path / "a.xpt"), variable_format={"arm": "ARMF.", "sex": "SEXF."})
    with pytest.raises(DataError, match="'arm' has the SAS format ARMF"):
        load(path, covariate="arm", **keys)
    for covariate, more in [("arm", {"levels": {"arm": [0, 1, 2]}}), ("factor(arm)", {}), ("sex", {})]:
        cohort = load(path, covariate=covariate, **keys, **more)
        assert (cohort.warnings, "the SAS format" in "".join(cohort.notes)) == ((), True)


@pytest.mark.parametrize("name", ["idate", "utc", "local", "sas"])
def test_rs_dates(name):
    assert_times(load(CLASSES, time=f"{name}_visit", end=f"{name}_last", origin=f"{name}_entry"))


@pytest.mark.parametrize("name", ["days", "weeks", "divided", "hms", "duration", "units"])
def test_rs_lengths_of_time_keep_their_unit(name):
    assert_times(load(CLASSES, time=f"{name}_visit", end="weeks_last", origin=None))
    assert_times(load(CLASSES, time=f"{name}_visit"))


def test_lengths_of_time_with_no_unit_asked_for_stay_as_stored():
    cohort = load(CLASSES, time="weeks_visit", end="weeks_last", origin=None, unit=None)
    assert_times(cohort, 365.25 / 7)
    assert "The times in 'weeks_visit', 'weeks_last' were taken to be in weeks." in cohort.notes


def test_zoos_months():
    first = (
        DATED[["entry", "last"]].apply(lambda dates: dates.dt.to_period("M").dt.start_time).groupby(DATED.id).first()
    )
    keys = {"time": "yearmon_visit", "end": "yearmon_last", "origin": "yearmon_entry", "duplicate_visits": "first"}
    assert load(CLASSES, **keys).end == pytest.approx((first["last"] - first.entry).dt.days / 365.25)


@pytest.mark.parametrize(("name", "events"), [("surv", None), ("states", "death")])
def test_the_columns_of_a_surv(name, events):
    keys = {"time": "days_visit", "end": f"{name}.time", "status": f"{name}.status", "origin": None}
    cohort = load(CLASSES, **keys, recorded_in="days", events=events)
    assert_times(cohort)
    assert cohort.event.sum() == 30


@pytest.mark.parametrize("name", ["age_64", "age_matrix", "age_asis", "age_num", "age_hmisc", "packed.age"])
def test_rs_numbers(name):
    cohort = load(CLASSES, "bili_units", name, status="died")
    assert cohort.baseline[name].tolist() == DATED.groupby("id").age.first().tolist()
    assert (cohort.visits["bili_units"].tolist(), cohort.warnings) == (DATED.bili.tolist(), ())


def test_rs_ids_stay_exact():
    assert load(CLASSES, id="id_64").ids.tolist() == [str(2**53 + 1 + k) for k in range(1, 41)]
    assert load(CLASSES, id="id_text").ids.tolist() == [str(k) for k in range(1, 41)]


@pytest.mark.parametrize(("name", "keys"), [("bili_range", {}), ("bili_tagged", {}), ("bili_coded", {"na": 999})])
def test_havens_missing_values(name, keys):
    cohort = load(CLASSES, name, **keys)
    assert (cohort.visits[name].tolist(), cohort.warnings) == (DATED.bili.drop([3, 7]).tolist(), ())


def test_havens_labels_make_a_factor():
    for name, levels in {
        "arm": "placebo low high",
        "arm_text": "high low placebo",
        "arm_factor": "placebo low hög",
    }.items():
        factor = load(CLASSES, covariate=name).baseline[name]
        assert (factor.levels, factor.levels[factor.codes[0]]) == (tuple(levels.split()), "low")


def test_a_class_that_is_not_known_is_named_only_when_it_is_used():
    with pytest.raises(DataError, match=r"'age_strange' has the R class 'strange'.*as_numbers: \[age_strange\]"):
        load(CLASSES, covariate="age_strange")
    assert "strange" not in "".join(load(CLASSES).notes)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("surv", "class 'Surv'.*'surv.time', 'surv.status'"),
        ("interval", "class 'Surv', which copjm cannot read"),
        ("lt", r"class 'POSIXlt'.*as.POSIXct\(\)"),
        ("period", r"class 'Period'.*as.duration\(\)"),
        *((name, f"type {name}") for name in ("list", "raw", "complex")),
    ],
)
def test_a_column_that_cannot_be_read_is_named(name, message):
    with pytest.raises(DataError, match=f"classes.rds: '{name}' has the R {message}"):
        load(CLASSES, covariate=name)


@pytest.mark.parametrize("file", ["workspace.RData", "workspace-ascii.RData", "native.rds"])
def test_other_objects_and_rs_encodings_do_not_matter(file):
    assert load(FILES / file).frame().equals(load(DATED).frame())


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.text(st.characters(codec="utf-8", min_codepoint=1)), min_size=1), st.sampled_from(["xdr", "ascii"]))
def test_texts_that_a_peer_writes_come_back(tmp_path_factory, texts, form):
    path = tmp_path_factory.getbasetemp() / "texts.rds"
    rdata.write_rds(path, np.array(texts, dtype=object), file_format=form, compression=None)
    assert unserialize(path.read_bytes(), None).values == texts


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 10**6), st.integers(0, 255), st.booleans())
def test_a_damaged_r_file_is_read_or_refused_with_a_reason(tmp_path_factory, place, byte, cut):
    path = tmp_path_factory.getbasetemp() / "damaged.rds"
    rdata.write_rds(path, YEARS.head(12).astype(float), compression=None)
    content = bytearray(path.read_bytes())
    content[place % len(content)] = byte
    path.write_bytes(content[: place % len(content) + 1] if cut else content)
    try:
        found = len(load(path, time="time", end="end", origin=None, unit=None).time)
    except DataError as error:
        found = ": ." not in str(error) and "damaged.rds" in str(error)
    assert found


def test_pandas_periods_zones_and_durations():
    times = ["entry", "visit", "last"]
    assert_times(load(DATED.assign(**{name: DATED[name].dt.to_period("D") for name in times})))
    assert_times(load(DATED.assign(visit=DATED.visit.dt.tz_localize("Asia/Tokyo"))))
    lengths = DATED.assign(visit=DATED.visit - DATED.entry, last=(DATED["last"] - DATED.entry).astype(object))
    assert_times(load(lengths, origin=None))


def test_an_r_class_in_parquet_is_named(tmp_path):
    table = pa.Table.from_pandas(DATED)
    field = table.schema.field("age").with_metadata({"ARROW:extension:name": "arrow.r.vctrs"})
    pq.write_table(table.cast(table.schema.set(table.schema.get_field_index("age"), field)), tmp_path / "a.parquet")
    with pytest.raises(DataError, match=r"'age' has the type arrow\.r\.vctrs"):
        load(tmp_path / "a.parquet")


@pytest.mark.parametrize("suffix", ["ods", "xls"])
def test_error_cells_in_other_workbooks(suffix):
    with pytest.raises(DataError, match=r"has '#DIV/0!' in row 5, '#VALUE!' in row 9\."):
        load(FILES / f"errors.{suffix}")
    assert len(load(FILES / f"errors.{suffix}", na=["#DIV/0!", "#N/A", "#VALUE!"]).time) == 8


def test_error_cells_in_a_binary_workbook(tmp_path):
    """An error, and a formula that gave one, are read as texts. The file has the fewest records that calamine takes."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 0x7F | 0x80, kind >> 7]) + bytes([len(body)]) + body

    def text(word):
        return struct.pack("<I", len(word)) + word.encode("utf-16-le")

    cells = [(6, text("y")), (3, b"\x07"), (11, b"\x17" + bytes(10)), (5, struct.pack("<d", 1.5))]
    rows = [
        record(0, struct.pack("<I", k) + bytes(21)) + record(kind, bytes(8) + v) for k, (kind, v) in enumerate(cells)
    ]
    sheet = record(148, struct.pack("<4I", 0, 3, 0, 0)) + record(145) + b"".join(rows) + record(146)
    link = '<Relationships><Relationship Id="r" Target="worksheets/sheet1.bin"/></Relationships>'
    with zipfile.ZipFile(path := tmp_path / "a.xlsb", "w") as book:
        book.writestr("xl/workbook.bin", record(156, bytes(8) + text("r") + text("Visits")) + record(144) + record(132))
        book.writestr("xl/_rels/workbook.bin.rels", link)
        book.writestr("xl/worksheets/sheet1.bin", sheet)
    assert read_table(path, ReadRequest("a.xlsb", Problems())).column("y").words == ["#DIV/0!", "#REF!", "1.5"]


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [("F5", "=1+1", "'#UNCALCULATED!' in row 5.*never worked out"), ("E5", "#REF!", "'status' has a spreadsheet's")],
)
def test_a_formula_with_no_result_and_an_error_among_categories(tmp_path, cell, value, message):
    pd.read_csv(CASES / "typed-files/clean.csv").to_excel(path := tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active[cell] = value
    book.save(path)
    with pytest.raises(DataError, match=message):
        load(path, events=1)
