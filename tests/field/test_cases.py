"""Each case invites a wrong number, a needless refusal or misleading advice, and must get its right result."""

import json
from pathlib import Path

import pandas as pd
import pytest
import yaml

import copjm
from tests.field.trial import CASES, YEARS, changed, command, fit, fit_file, proposals

GAMMA = pytest.approx(0.956, abs=5e-4)  # of the 40 subjects with one hazard piece, to its three decimals


def run(config="c.yaml", *changes):
    merged = changed({"extends": config}, {key: value for each in changes for key, value in each.items()})
    Path("changed.yaml").write_text(json.dumps(merged))
    return fit_file("changed.yaml", Path("out"))


@pytest.mark.parametrize(
    "file", ["uk-dates.dta", "user-missing.rds", "integer64.rds", "workspace.RData", "unused-matrix.rds"]
)
def test_a_typed_file_gives_the_clean_fit(case, clean, file):
    case("typed-files")
    run("c.yaml", {"data.file": file}).assert_same(clean)
    assert clean.estimate["long.time"] == pytest.approx(0.156, abs=5e-4)


def test_error_cells_are_named_with_their_rows(case):
    case("typed-files")
    refused = run("c.yaml", {"data.file": "error-cells.xlsx"})
    assert refused.status == 2
    assert "'#DIV/0!' in row 5, '#REF!' in row 9" in refused.said


def test_day_numbers_need_their_unit(case):
    case("serial-dates")
    refused, right = run(), run("right.yaml").quiet()
    assert refused.status == 2
    assert "counted" not in refused.said
    assert right.estimate["gamma"] == GAMMA
    followed = run("c.yaml", *proposals(refused.said))
    followed.assert_same(right)
    assert "counted from 'entry' and converted from days to years" in followed.said


def test_cnsr_is_refused_without_events(case):
    case("cnsr")
    refused = run()
    assert refused.status == 2
    assert run("c.yaml", proposals(refused.said)[0]).quiet().estimate["gamma"] == GAMMA
    assert run("right.yaml").quiet().estimate["gamma"] == GAMMA


@pytest.mark.parametrize("name", ["cens", "censored", "cens.ind", "OS_CENSOR", "alive", "isAlive", "survived"])
def test_a_name_that_suggests_censoring_is_refused_until_events_settles_it(tmp_path, clean, name):
    flipped = YEARS.assign(status=1 - YEARS.status).rename(columns={"status": name})
    refused = fit(tmp_path, flipped, {"data.status": name})
    assert (refused.status, proposals(refused.said)) == (2, [{"data.events": [0]}, {"data.events": [1]}])
    fit(tmp_path, None, {"data.status": name, "data.events": [0]}).assert_same(clean)


def test_mixed_units_are_refused_with_a_way_out(case):
    case("mixed-units")
    refused, right = run(), run("right.yaml").quiet()
    assert (refused.status, "differ in unit" in refused.said) == (2, True)
    assert "differ in unit" in command("check", "c.yaml").stderr
    assert right.estimate["gamma"] == GAMMA
    followed = run("c.yaml", *proposals(refused.said)).quiet()
    assert followed.estimate.to_numpy() == pytest.approx(right.estimate, rel=1e-3)  # its year has 365.24 days


def test_a_prediction_with_no_history_says_so(case):
    case("no-history")
    run()
    predict = ("predict", "out", "--data", "new.csv", "--horizon", 2000, "--draws", 0, "--landmark")
    assert "landmark 500 for ids A, B, so the prediction is from the covariates alone" in command(*predict, 500).stderr
    assert "covariates alone" not in command(*predict, 800).stderr


def test_an_adam_pair_fits_by_config_and_from_init(case):
    case("adam")
    assert run().quiet().estimate["gamma"] == GAMMA
    assert run("c.yaml", {"data.subjects_where": {"PARAMCD": "OS"}}).quiet().estimate["gamma"] == GAMMA
    command("init", "adlb.csv", "--subjects", "adtte.csv")
    written, wanted = (yaml.safe_load(Path(name).read_text()) for name in ("adlb.yaml", "c.yaml"))
    assert written["data"] == wanted["data"] | {"subjects_where": {"PARAMCD": "OS"}}
    assert command("run", "adlb.yaml", "--no-figures").exit_code == 0
    assert (written["model"]["association"], "hazard" in written["model"]) == ("value", False)
    as_wanted = {"model.association": "random", "model.hazard": {"pieces": 1}, "candidates": ["RJM"]}
    assert run("adlb.yaml", as_wanted).quiet().estimate["gamma"] == GAMMA


def test_quantile_cuts_that_coincide_are_merged(case):
    case("tied-events")
    merged = run()
    assert "the hazard has 6 pieces, not 7" in merged.said
    ends = pd.read_csv("d.csv").query("status == 1").drop_duplicates("id").end
    cuts = sorted(set(ends.quantile([k / 7 for k in range(1, 7)])))
    run("c.yaml", {"model.hazard": {"cuts": cuts}}).assert_same(merged.quiet())
    Path("s.yaml").write_text("extends: c.yaml\nselect: {families: independence, pieces: [2, 7]}")
    assert "6 pieces, not 7" in command("select", "s.yaml", "--jobs", 1).stderr


@pytest.mark.parametrize("pieces", [3, 9, 25])
def test_no_merged_piece_is_without_events(tmp_path, pieces):
    coarse = YEARS.assign(end=(YEARS.end // 5 + 1) * 5)
    merged = fit(tmp_path, coarse, {"model.hazard": {"pieces": pieces, "knots": "quantile"}})
    assert 1 < merged.quiet().index.str.startswith("lambda").sum() <= 3


def test_a_blank_status_may_mean_censored(case):
    case("advice")
    refused = run("blank.yaml")
    assert "drop-subjects" not in refused.said
    assert run("blank.yaml", *proposals(refused.said)).quiet().estimate["gamma"] == GAMMA
    only_events = run("blank.yaml", {"data.missing_follow_up": "drop-subjects"})
    assert (only_events.status, "biases the fit" in only_events.said) == (2, True)


@pytest.mark.parametrize(("choice", "value"), [(0, "0.3"), (1, "0.6")])
def test_a_detection_limit_is_named_with_its_bias(case, choice, value):
    case("advice")
    refused = run("lod.yaml")
    assert "detection limit: '<0.6' in row 43" in refused.said
    assert "biases the fit" in refused.said
    Path("twin.csv").write_text(Path("lod.csv").read_text().replace("<0.6", value))
    twin = run("lod.yaml", {"data.file": "twin.csv"}).quiet()
    run("lod.yaml", proposals(refused.said)[choice]).assert_same(twin)
    assert "biases the fit" in run("lod.yaml", {"data.na": ["<0.6"]}).said


def test_one_visit_a_subject_is_the_cause(case):
    case("one-visit")
    said = run().said
    assert "No subject reaches a second visit" in said
    assert "tau.basis" not in said
    assert "add the later visits" in command("check", "c.yaml").stderr
    run("c.yaml", {"data.file": str(Path(copjm.__file__).parent / "templates/pbc.csv")}).quiet()


def test_a_huge_hazard_is_the_cause_and_check_proposes_another(case):
    case("huge-hazard")
    printed = " ".join(command("run", "study.yaml", "--no-figures").stdout.split())
    assert "No subject reaches a second visit" in printed
    assert "Remove the term" not in printed
    warning = command("check", "study.yaml").stderr
    assert "The hazard is too high" in warning
    run("study.yaml", *proposals(warning))
    assert copjm.status("out").done.tolist() == [2]
    assert not command("check", "changed.yaml").stderr


def guessed(*arguments):
    assert command("init", *arguments, "--out", "guess.yaml").exit_code == 0
    return yaml.safe_load(text := Path("guess.yaml").read_text())["data"], text


@pytest.mark.parametrize(
    ("file", "wanted"),
    [
        ("alive.csv", {"time": "time", "end": "years", "status": "alive", "events": [0]}),
        ("visitno.csv", {"time": "months", "end": "os_months", "status": "status", "events": [1]}),
        ("../serial-dates/serial.csv", {"time": "visit", "origin": "entry", "recorded_in": "days", "unit": "years"}),
        ("../mixed-units/d.csv", {"time": "time", "end": "years"}),
        ("../advice/blank.csv", {"events": [1], "missing_status": "censored"}),
        ("../typed-files/uk-dates.dta", {"time": "visit", "end": "last", "origin": "entry"}),
    ],
)
def test_init_guesses_what_names_and_values_support(tmp_path, monkeypatch, file, wanted):
    monkeypatch.chdir(tmp_path)
    assert wanted.items() <= guessed(CASES / "init" / file)[0].items()
    checked = command("check", "guess.yaml")
    assert ("30 events" in checked.stdout, checked.stderr) == (True, "")


def test_init_reads_intervals_alone_and_beside_visits(case):
    case("init")
    wanted = {"time": "tstart", "start": "tstart", "stop": "tstop", "status": "event"}
    assert wanted.items() <= guessed("startstop.csv")[0].items()
    alone = command("check", "guess.yaml")
    assert ("40 subjects, 304 visits and 30 events" in alone.stdout, alone.stderr) == (True, "")

    Path("guess.yaml").unlink()
    rows = pd.read_csv("startstop.csv")
    rows[["id", "tstart", "bili"]].rename(columns={"tstart": "time"}).to_csv("visits.csv", index=False)
    rows.drop(columns="bili").assign(dose=rows.index % 3).to_csv("intervals.csv", index=False)
    data, text = guessed("visits.csv", "--subjects", "intervals.csv")
    assert (wanted | {"time": "time"}).items() <= data.items()
    assert "# time_varying: [dose]" in text
    assert command("check", "guess.yaml").stdout == alone.stdout


def test_init_leaves_the_rest_to_fill_in_and_check_stops(case):
    case("init")
    data, _ = guessed(CASES / "adam/adlb.csv")
    assert (data["id"], data["time"], data["end"]) == ("USUBJID", "ADY", "your_end_column")
    assert "marked FILL IN" in command("check", "guess.yaml").stderr
