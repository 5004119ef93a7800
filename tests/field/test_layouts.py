"""Wide files and pairs of CDISC tables, from `init` to a prediction."""

import io
from pathlib import Path

import pandas as pd
import pytest

import copjm
from tests.field.trial import DAYS, YEARS, command, edited, fit, fit_file, proposals

YEARLY = YEARS.assign(time=YEARS.groupby("id").cumcount() / 2).query("time <= 3 and time < end")
WIDE = (
    YEARLY.pivot(index=["id", "end", "status", "age"], columns="time", values="bili").add_prefix("bili.").reset_index()
)
TIMES = {f"bili.{k / 2}": k / 2 for k in range(7)}


def test_a_wide_file_gives_the_long_ones_fit_and_predictions(tmp_path):
    long = fit(tmp_path, YEARLY).quiet()
    refused = fit(tmp_path, WIDE)
    assert proposals(refused.said) == [{"data.wide": {"bili": TIMES}}]
    (wide := fit(tmp_path, WIDE, proposals(refused.said)[0])).assert_same(long)
    model, early = copjm.load(wide.out), WIDE[["id", "age", "bili.0.0", "bili.0.5"]]
    by_row, by_column = (model.predict(new, 0.5, 2, draws=0) for new in (YEARLY.drop(columns=["end", "status"]), early))
    assert len(by_row) == 40
    assert by_row.equals(by_column)


def test_wide_times_and_covariates_may_be_columns(tmp_path):
    long = DAYS.assign(number=DAYS.groupby("id").cumcount(), dose=DAYS.index % 5).query("number < 4")
    wide = long.pivot(index=["id", "entry", "last", "status"], columns="number", values=["bili", "dose", "visit"])
    wide = wide.set_axis([f"{name}{k}" for name, k in wide.columns], axis="columns").reset_index()
    keys = {"time": "visit", "end": "last", "origin": "entry", "unit": "years", "family": "independence"}
    stacks = {name: {f"{name}{k}": f"visit{k}" for k in range(4)} for name in ("bili", "dose")}
    found = copjm.fit(wide, "log(bili) ~ visit + dose", wide=stacks, **keys).coefficients()
    assert found.equals(copjm.fit(long, "log(bili) ~ visit + dose", **keys).coefficients())

    wide.rename(columns=lambda name: name.replace("visit", "date")).iloc[:, ::-1].filter(regex="^(?!dose)").to_csv(
        tmp_path / "w.csv", index=False
    )
    command("init", tmp_path / "w.csv", "--out", tmp_path / "w.yaml")
    assert "bili0: date0" in (tmp_path / "w.yaml").read_text()
    assert f"{len(long)} visits and 30 events" in command("check", tmp_path / "w.yaml").stdout


def test_a_bad_cell_of_a_wide_file_is_named_by_its_own_column(tmp_path):
    said = fit(tmp_path, edited(WIDE, 2, **{"bili.0.5": "lost"}), {"data.wide": {"bili": TIMES}}).said
    assert "'lost' in row 4 of bili.0.5" in said
    assert (
        "no column 'bili.9', which `data.wide` names"
        in fit(tmp_path, WIDE, {"data.wide": {"bili": {"bili.9": 9}}}).said
    )


def test_init_stacks_a_wide_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WIDE.assign(site_id=WIDE.id // 2).to_csv("wide.csv", index=False)
    command("init", "wide.csv")
    assert f"40 subjects, {len(YEARLY)} visits and 30 events" in command("check", "wide.yaml").stdout


def adam(unit="days", factor=1):
    """With what real ones have: two tests and endpoints, derived rows, a screening visit and a test after the end."""
    common = DAYS.assign(STUDYID="X1", USUBJID="X1-" + DAYS.id.astype(str), AGE=DAYS.age, DTHFL=DAYS.id % 2)
    tests = common.assign(PARAMCD="BILI", AVAL=DAYS.bili, ADY=DAYS.time, ADT=DAYS.visit, DTYPE="")
    first = tests.drop_duplicates("id")
    extra = [first.assign(ADY=-9), first.assign(DTYPE="LOCF", ADY=1), first.head(1).assign(ADY=500)]
    adlb = pd.concat([tests, *extra, tests.assign(PARAMCD="ALB", AVAL=3 + DAYS.index % 7)])
    deaths = first.assign(
        PARAMCD="OS", AVAL=first.end / factor, AVALU=unit.upper(), ADT=first["last"], STARTDT=first.entry
    )
    deaths = deaths.assign(CNSR=(1 - first.status) * (1 + first.id % 2))
    adtte = pd.concat([deaths.assign(PARAMCD="PFS", AVAL=deaths.AVAL / 2, CNSR=0), deaths])
    return {
        name: table.filter(regex="^[A-Z]")
        for name, table in {"adlb.csv": adlb, "adtte.csv": adtte.drop(columns=["ADY", "DTYPE"])}.items()
    }


@pytest.mark.parametrize(("unit", "factor"), [("days", 1), ("months", 30.4375)])
def test_a_full_adam_pair_goes_from_init_to_a_report_and_predictions(tmp_path, monkeypatch, clean, unit, factor):
    monkeypatch.chdir(tmp_path)
    for name, table in adam(unit, factor).items():
        table.to_csv(name, index=False)
    command("init", "adlb.csv", "--subjects", "adtte.csv")
    Path("c.yaml").write_text(
        "extends: adlb.yaml\ncandidates: [RJM]\n"
        "model: {longitudinal: log(AVAL) ~ ADY, association: random, hazard: {pieces: 1}}\n"
        + ("data: {unit: years}" if factor > 1 else "data: {unit: years, recorded_in: days}")
    )
    fit_file("c.yaml", Path("out")).assert_same(clean)
    assert command("summarize", "out", "--no-figures").exit_code == 0
    assert "OS" in Path("out/resolved.yaml").read_text()
    # ADLB's own AVAL is no end of follow-up, so everyone is predicted unless ADTTE says otherwise.
    predict = ("predict", "out", "--data", "adlb.csv", "--landmark", 3, "--window", 1, "--draws", 0, "--format", "csv")
    counts = [
        len(pd.read_csv(io.StringIO(command(*predict, *more).stdout))) for more in ((), ("--subjects", "adtte.csv"))
    ]
    assert counts == [40, (YEARS.groupby("id").end.first() > 3).sum()]


def test_the_time_and_the_end_may_share_a_name_in_two_tables(clean):
    tables = adam()
    visits = tables["adlb.csv"].query("ADY >= 0 and ADY != 500")
    keys = {"id": "USUBJID", "time": "ADT", "end": "ADT", "origin": "STARTDT", "unit": "years", "status": "CNSR"}
    keys |= {"events": 0, "where": {"PARAMCD": "BILI", "DTYPE": ""}, "subjects_where": {"PARAMCD": "OS"}}
    keys["hazard"] = {"pieces": 1}
    model = copjm.fit(visits, "log(AVAL) ~ ADT", "~ AGE", subjects=tables["adtte.csv"], family="independence", **keys)
    assert model.coefficients().estimate.to_numpy() == pytest.approx(clean.estimate.to_numpy())
    assert (
        len(model.predict(visits.assign(STARTDT=visits.groupby("USUBJID").ADT.transform("min")), 1, 2, draws=0)) == 40
    )
