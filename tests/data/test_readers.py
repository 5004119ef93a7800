import gzip
import sys

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from copjm.config.data import DataSettings
from copjm.data.loading import load_cohort
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker

MODEL = [one_marker("log(bili) ~ time + sex", "~ age", "~ time")]
CLEAN = """id,time,end,status,sex,age,bili
1,0,2.5,1,männlich,58.5,14.5
1,0.5,2.5,1,männlich,58.5,1.234
2,0,4,0,weiblich,61,1.1
2,1.25,4,0,weiblich,61,0.8
"""
TABLE = pd.DataFrame(
    {
        "id": ["1", "1", "2", "2"],
        "time": [0, 0.5, 0, 1.25],
        "end": [2.5, 2.5, 4, 4],
        "status": [1, 1, 0, 0],
        "sex": ["männlich"] * 2 + ["weiblich"] * 2,
        "age": [58.5, 58.5, 61, 61],
        "bili": [14.5, 1.234, 1.1, 0.8],
    }
)
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def load(path, content=None, **keys):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_cohort(DataSettings(file=str(path), **keys), MODEL)


def assert_clean(cohort):
    assert cohort.frame().to_dict("list") == TABLE.to_dict("list")


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decomposed accent": CLEAN.replace("ä", "a\u0308", 1),
    "decimal comma": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "excel hint": "sep=;\n" + EUROPEAN,
    "title": "Trial export, 2024\n\n" + CLEAN,
    "a long preamble": "# exported on Monday, by the data centre\n" * 12 + EUROPEAN,
    "empty rows": CLEAN.replace("\n2,0,", "\n\n  \n,,,,,,\n2,0,") + ",,,,,,\n\n",
    "spaces": CLEAN.replace(",", " , "),
    "spaced quotes": "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()),
    "capitals": HEADER.upper() + "\n" + BODY,
    "units": HEADER + "\n,years,years,,,years,mg/dl\n" + BODY,
    "dashes for units": HEADER + "\n,-,-,,,-,-\n" + BODY,
    "a row of dashes": HEADER + "\n-,-,-,-,-,-,-\n" + BODY,
    "total": CLEAN + "Total,1.75,13,2,,239,17.6\n",
    "footnote": CLEAN + "Source: the registry\n",
    "write.table": "\n".join(f'"{k}" ' * (k > 0) + line.replace(",", " ") for k, line in enumerate(CLEAN.split())),
    "missing outcomes": CLEAN + "".join(f"2,3,4,0,weiblich,61,{na}\n" for na in ("", "NA", "n/a", ".", "NULL", "-")),
    "full-width digits": CLEAN.replace("14.5", "１４.５"),
    "line break in a comment": CLEAN.replace("\n", ',"a\nb"\n'),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_saved_another_way_gives_the_same_cohort(tmp_path, form):
    assert_clean(load(tmp_path / "a.csv", FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (bytes(range(256)), "not a table in a known format"),
        (gzip.compress(CLEAN.encode())[:30], "cannot be read"),
        (CLEAN.replace("männlich", "муж").encode("cp1251"), "'sex' has text that is not UTF-8 in rows 2, 3.*encoding"),
        (CLEAN.replace("männlich", "女性").encode("shift_jis"), "'sex' has text that is not UTF-8 in rows 2, 3"),
        (CLEAN.encode().replace(b"weiblich", b"f\xe9minin"), "'sex' has text that is not UTF-8 in rows 2, 3\\."),
        (CLEAN.replace("14.5", '"14.5'), "opens in row 2"),
        (CLEAN.replace("1.234", "1,234"), "another number is in row 3"),
        (CLEAN.replace("1.234", '"1,234"'), "'1,234' in row 3.*data.decimal"),
        (EUROPEAN.replace("1,234", "1.234"), "'1.234' in row 3.*data.decimal"),
        (CLEAN.replace("\n", ",bili\n"), "columns 7, 8 share the name 'bili'"),
        (CLEAN.replace("bili", "billi"), "no column 'bili'.*Did you mean 'billi'"),
        ("Title\n\n" + CLEAN.replace("\n2,0,", "\n\n2,zero,"), "'zero' in row 7"),
    ],
    ids=range(14),
)
def test_an_unclear_file_gets_a_message_with_the_cause(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        load(tmp_path / "a.csv", content)


def test_another_code_page_does_not_matter_in_a_column_that_is_not_used(tmp_path):
    text = CLEAN.replace("männlich", "m").replace("\n", ",女性\n")
    assert load(tmp_path / "a.csv", text.encode("shift_jis")).baseline["sex"].levels == ("m", "weiblich")


def test_the_config_overrides_what_is_inferred(tmp_path):
    text = "x\n" + (CLEAN + "2,3,4,0,жен,61,-99.0\n").replace("männlich", "муж").replace("weiblich", "жен")
    content = text.replace(",", "!").replace(".", ",").replace("1,234", "1.234").encode("cp1251")
    cohort = load(tmp_path / "a.csv", content, encoding="cp1251", delimiter="!", decimal=",", header=2, na=[-99])
    assert cohort.visits["bili"].tolist() == [14.5, 1234, 1.1, 0.8]
    assert cohort.baseline["sex"].levels == ("жен", "муж")


def test_a_workbook_gives_the_sheet_with_the_columns(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["this trial"]}).to_excel(book, sheet_name="Notes")
        TABLE.astype({"id": int}).to_excel(book, sheet_name="Visits", startrow=2, startcol=1, index=False)
    assert_clean(load(path))
    assert "a.xlsx: the column names are in row 3, and the rows above were left out." in load(path).notes
    with pytest.raises(DataError, match=r"no sheet 'Labs'.*'Notes', 'Visits'"):
        load(path, sheet="Labs")


@pytest.mark.parametrize("suffix", ["parquet", "dta", "sav", "xpt", "rds", "rda"])
def test_typed_formats_give_the_same_cohort(tmp_path, suffix):
    pyreadstat, rdata = pytest.importorskip("pyreadstat"), pytest.importorskip("rdata")
    table, path = TABLE.astype({"id": float, "sex": object}), tmp_path / f"a.{suffix}"
    coded, labels = table.assign(sex=[1, 1, 2, 2]), {"sex": {1: "männlich", 2: "weiblich"}}
    {
        "parquet": lambda: table.to_parquet(path),
        "dta": lambda: pyreadstat.write_dta(coded, str(path), variable_value_labels=labels),
        "sav": lambda: pyreadstat.write_sav(coded, str(path), variable_value_labels=labels),
        "xpt": lambda: pyreadstat.write_xport(table, str(path)),
        "rds": lambda: rdata.write_rds(path, table),
        "rda": lambda: rdata.write_rda(path, {"visits": table, "other": table[["age"]]}),
    }[suffix]()
    assert_clean(load(path))


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta", "sas7bdat", "rds"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    with pytest.raises(DataError, match=f"a.{suffix}"):
        load(tmp_path / f"a.{suffix}", "not a table")


def test_a_missing_extra_or_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match="extra `formats`"):
        load(tmp_path / "trial.sav", "x")
    with pytest.raises(DataError, match=r"no file .* Did you mean trial.sav"):
        load(tmp_path / "trail.sav")


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from([*',;"\n\t -.x0é\0', "NA", ""])), max_size=4))
def test_any_edit_is_read_or_refused(tmp_path_factory, edits):
    text = CLEAN
    for position, new in edits:
        text = text[:position] + new + text[position + 1 :]
    try:
        cohort = load(tmp_path_factory.getbasetemp() / "edited.csv", text)
    except DataError as error:
        message = str(error)
    else:
        assert ((cohort.time >= 0) & (cohort.time <= cohort.end[cohort.subject])).all()
        return
    assert "edited.csv" in message


@pytest.mark.parametrize(
    ("code", "cell", "missing"),
    [
        (-99, "-99.00", True),
        (-99.0, "-99", True),
        ("99.90", "99.9", True),
        (99.9, "99,9", True),
        (99.9, "99", False),
        (990, "99", False),
        ("990.0", "99", False),
    ],
)
def test_a_code_for_missing_matches_however_its_decimals_are_written(tmp_path, code, cell, missing):
    (file := tmp_path / "d.csv").write_text(f"id;time;end;status;y\n1;0;4;1;1\n1;1;4;1;{cell}\n1;2;4;1;2\n2;0;5;0;3\n")
    cohort = load_cohort(DataSettings(file=str(file), na=[code]), [one_marker("y ~ time", "~ 1", "~ 1")])
    assert cohort.visits["y"].tolist() == ([1, 2, 3] if missing else [1, 99, 2, 3])


def test_a_stacked_column_of_a_data_frame_keeps_a_category_called_na():
    frame = pd.DataFrame({"id": [1, 2], "end": 3, "status": [1, 0], "y0": [1, 2], "y1": [3, 4], "a0": "NA", "a1": "EU"})
    settings = DataSettings(wide={"y": {"y0": 0, "y1": 2}, "area": {"a0": 0, "a1": 2}})
    cohort = load_cohort(settings, [one_marker("y ~ time + area", "~ 1", "~ 1")], frame)
    assert (cohort.visits["area"].levels, cohort.visits["area"].codes.tolist()) == (("EU", "NA"), [1, 0, 1, 0])
