"""One cohort in every format and spelling of dates gives one fit, or a refusal that names the column."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import copjm
from tests.field.trial import DATED, SAME

TIMES = ["entry", "visit", "last"]
SPELLINGS = [
    *(mark.join(order) for mark in ("-", "/", ".", "") for order in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"))),
    *(
        "%m/%d/%Y",
        "%m-%d-%Y",
        "%m%d%Y",
        "%d%b%Y",
        "%d-%b-%Y",
        "%d %B %Y",
        "%b %d, %Y",
        "%A, %B %d, %Y",
        "%Y%j",
        "%Y-%j",
    ),
    *("%d/%m/%y", "%m/%d/%y", "%y%m%d", "%d-%b-%y", "%Y-%m-%dT%H:%M:%SZ", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M %p"),
]
COUNTS = {  # the epoch, and the count of one day
    "spreadsheet": ("1899-12-30", 1),
    "R": ("1970-01-01", 1),
    "days": ("1960-01-01", 1),
    "seconds": ("1960-01-01", 86_400),
    "milliseconds": ("1960-01-01", 86_400_000),
    "SPSS": ("1582-10-14", 86_400),
}
PLAIN = ["csv", "tsv", "xlsx", "parquet", "dta", "sav", "xpt", "rds", "rda", "frame"]
TYPED = [
    *(("dta", "days", display) for display in ("%td", "%tdDD/NN/CCYY", "%tdCCYY-NN-DD", "%d")),
    *(("dta", "milliseconds", display) for display in ("%tc", "%tcDD/NN/CCYY")),
    *(("xpt", "days", display) for display in ("DATE9.", "WORDDATX.", "MONYY7.", "E8601DA.", "YYMMDDN8.", "JULIAN7.")),
    *(("xpt", "seconds", display) for display in ("DATETIME20.", "DTDATE9.", "E8601DN.")),
    *(("sav", "SPSS", display) for display in ("DATE11", "EDATE10", "QYR8", "MOYR8", "WKYR10", "YMDHMS19")),
]


def counted(frame, name):
    epoch, factor = COUNTS[name]
    days = {n: (frame[n].to_numpy("datetime64[D]") - np.datetime64(epoch)).astype(float) * factor for n in TIMES}
    return frame.assign(**days)


def write(frame, path, formats=None):
    if path.suffix in (".rds", ".rda"):
        frame = frame.astype({name: object for name in TIMES if frame[name].dtype.kind not in "fi"})
    options = {"variable_format": formats} if formats else {}
    {
        ".csv": lambda: frame.to_csv(path, index=False),
        ".tsv": lambda: frame.to_csv(path, index=False, sep="\t", decimal=",", encoding="utf-16"),
        ".xlsx": lambda: frame.to_excel(path, index=False),
        ".parquet": lambda: frame.to_parquet(path),
        ".dta": lambda: pyreadstat.write_dta(frame, str(path), **options),
        ".sav": lambda: pyreadstat.write_sav(frame, str(path), **options),
        ".xpt": lambda: pyreadstat.write_xport(frame, str(path), **options),
        ".rds": lambda: rdata.write_rds(path, frame),
        ".rda": lambda: rdata.write_rda(path, {"trial": frame}),
        ".frame": lambda: None,
    }[path.suffix]()
    return frame if path.suffix == ".frame" else path


def fitted(source, **keys):
    columns = {"time": "visit", "end": "last", "origin": "entry", "unit": "years", "hazard": {"pieces": 1}}
    model = copjm.fit(source, "log(bili) ~ visit", "~ age", family="independence", jobs=1, **columns, **keys)
    return model.coefficients()


def assert_same(found, clean):
    assert (np.abs(found.estimate.to_numpy() - clean.estimate.to_numpy()) / clean.se.to_numpy()).max() < SAME


def shifted(days):
    return DATED.assign(**{name: DATED[name] + pd.Timedelta(days=days) for name in TIMES})


SHIFTS = st.integers(-2000, 15_000)  # entry from 1969, before R's epoch, to 2016


@pytest.mark.parametrize("suffix", PLAIN)
@settings(derandomize=True, max_examples=5, deadline=None)
@given(st.sampled_from(SPELLINGS + list(COUNTS)), SHIFTS)
def test_texts_and_bare_numbers_in_each_format(tmp_path_factory, clean, suffix, spelling, shift):
    check(tmp_path_factory.getbasetemp() / f"any.{suffix}", spelling, shift, clean)


@pytest.mark.parametrize("spelling", SPELLINGS + list(COUNTS))
@settings(derandomize=True, max_examples=2, deadline=None)
@given(SHIFTS)
def test_each_spelling(tmp_path_factory, clean, spelling, shift):
    check(tmp_path_factory.getbasetemp() / "any.csv", spelling, shift, clean)


def check(path, spelling, shift, clean):
    frame = shifted(shift)
    if spelling in COUNTS:
        frame, keys = counted(frame, spelling), {"recorded_in": {1: "days", 86_400: "seconds"}.get(COUNTS[spelling][1])}
    else:
        frame, keys = frame.assign(**{n: frame[n].dt.strftime(spelling) for n in TIMES}), {"date_format": spelling}
    source = write(frame, path)
    try:
        found = fitted(source)
    except copjm.DataError as error:
        message = str(error)
    else:
        return assert_same(found, clean)
    assert "'visit'" in message
    if None not in keys.values():  # and saying how the dates are written is always enough
        assert_same(fitted(source, **keys), clean)


@pytest.mark.parametrize(("suffix", "count", "display"), TYPED)
@settings(derandomize=True, max_examples=2, deadline=None)
@given(SHIFTS)
def test_dates_with_a_display_format_are_never_refused(tmp_path_factory, clean, suffix, count, display, shift):
    path = tmp_path_factory.getbasetemp() / f"typed.{suffix}"
    assert_same(fitted(write(counted(shifted(shift), count), path, dict.fromkeys(TIMES, display))), clean)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta", "sav", "xpt", "frame"])
def test_each_writers_own_dates(tmp_path, clean, suffix):
    assert_same(fitted(write(DATED, tmp_path / f"own.{suffix}")), clean)
