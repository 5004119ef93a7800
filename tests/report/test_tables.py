import io
import sys
from dataclasses import replace

import pandas as pd
import pytest

from copjm.parallel import Workers
from copjm.report.publishing import printed, publish
from tests.report.published import NAMES, analysis_config, compiled, fitted, needs_latex, study_config, unfitted

SYMBOLS = ["β10", "β11", "β12", "β13", "β14", "β15", "β21", "β22", "β23", "β24", "D11", "D22", "D12", "σ", "γ"]
PARAMETERS = [
    *(f"long.{term}" for term in ("Intercept", "time", "x1", "x2", "cat[T.b]", "cat[T.c]")),
    *(f"surv.{term}" for term in ("x1", "x2", "cat[T.b]", "cat[T.c]")),
    *("D11", "D22", "D12", "sigma", "gamma"),
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return fitted(study_config(), tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    return fitted(analysis_config(folder), folder / "out")


def rows(text, label):
    return [line.removeprefix(label).split() for line in text.splitlines() if line.startswith(f"{label} ")]


def prose(summary):
    return " ".join(printed(summary, "text", 200).split())


def test_the_main_table_has_the_papers_columns_and_the_right_number_in_each(study):
    text = printed(study, "text", 120)
    assert SYMBOLS in [line.split() for line in text.splitlines()]
    own = study["performance"].query("candidate == @NAMES[3]").set_index("parameter").loc[PARAMETERS]
    for label, measure in {"True": "true", "Est.": "mean", "Bias": "bias", "SE": "se", "SD": "sd", "CP": "cp"}.items():
        shown = [float(cell.lstrip("*")) for cell in rows(text, label)[0]]
        assert shown == pytest.approx(list(own[measure]), abs=5.01e-4)  # three decimals
    assert f"{NAMES[3]} (3 of 3 fits used)" in text
    assert "lambda" not in text


def test_a_term_that_a_candidate_lacks_leaves_its_column_empty(study):
    table = (study.path / "tables" / "performance.md").read_text(encoding="utf-8").splitlines()
    last = [cell.strip() for cell in [line for line in table if line.startswith("| Est.")][-1].split("|")[2:-1]]
    assert [symbol for symbol, cell in zip(SYMBOLS, last, strict=True) if not cell] == ["β12"]
    assert "β12 x1; β13 x2" in prose(study)


def test_80_columns_hold_the_same_numbers(study, analysis):
    narrow = printed(study, "text", 80)
    assert max(map(len, (narrow + printed(analysis, "text", 80)).splitlines())) <= 80
    assert rows(narrow, "SD")[0] + rows(narrow, "SD")[3] == rows(printed(study, "text", 200), "SD")[0]


def test_a_study_reports_its_other_measures(study):
    text, name = printed(study, "text", 200), NAMES[3]
    criteria, tau, tests, auc, pe, early, _ = rows(text, name)[1:]
    own = {table: frame[frame["candidate"] == name] for table, frame in study.tables.items()}
    assert criteria[2:8] == [
        *(f"{own['criteria'][column].item():.2f}" for column in ("aic", "bic", "aic_delta", "bic_delta")),
        *(f"{own['criteria'][column].item():.3f}" for column in ("aic_wins", "bic_wins")),
    ]
    assert tau[:2] == [f"{own['tau'][column].mean():.3f}" for column in ("rmse", "cp")]
    assert tests[1:3] == ["{rejection:.3f}".format(**(lr := own["independence"].iloc[0])), f"({lr.rejection_mcse:.3f})"]
    for shown, measure in ((auc, "auc"), (pe, "pe")):
        later = own["accuracy"].iloc[1]
        assert shown[2:4] == [f"{later[measure]:.3f}", f"({later[f'{measure}_sd']:.3f})"]
    risks = 100 * (1 - own["calibration"][["predicted", "observed"]].to_numpy()[:5])
    assert [cell.lstrip("*") for cell in early] == [f"{risk:.1f}" for risk in risks.ravel()]
    assert "AUC\nEJM " in text


def test_only_poor_coverage_gets_a_star(study):
    table = study["performance"].assign(used=500, cp=0.95)
    table.loc[table.index[table["parameter"] == "gamma"][0], "cp"] = 0.5
    text = printed(replace(study, tables=study.tables | {"performance": table}), "text", 200)
    assert (
        [cell for row in rows(text, "CP")[:3] for cell in row if "*" in cell] == [rows(text, "CP")[0][-1]] == ["*0.500"]
    )


@pytest.mark.parametrize("style", ["text", "markdown"])
def test_a_terminal_without_greek_gets_names(study, monkeypatch, style):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    text = printed(study, style, 80)
    assert text.isascii()
    assert "beta10" in text


def test_csv_is_the_main_table(study, analysis):
    assert printed(study, "csv", 80) == (study.path / "tables" / "performance.csv").read_text()
    assert printed(analysis, "csv", 80) == (analysis.path / "tables" / "coefficients.csv").read_text()


def test_an_analysis_keeps_the_digits_of_a_tiny_coefficient(analysis):
    side_by_side, in_full, ratio = rows(printed(analysis, "text", 200), "β22")[:3]
    age = analysis["coefficients"].query("parameter == 'surv.age'")
    assert age["estimate"].between(1e-7, 1e-6).all()
    digit = age["se"].min() / 20  # half of the SE's second digit, at most
    assert list(map(float, side_by_side[1:])) == pytest.approx(age[["estimate", "se"]].to_numpy().ravel(), abs=digit)
    shown = [float(cell.strip("(,)")) for cell in (*in_full[1:5], *ratio[1:])]
    columns = ["estimate", "se", "lower", "upper", "hazard_ratio", "hr_lower", "hr_upper"]
    assert shown == pytest.approx(age.iloc[0][columns].tolist(), abs=digit)


def test_an_analysis_says_how_its_numbers_came_about(analysis):
    penalised = analysis["criteria"].iloc[-1]
    for phrase in (
        "312 subjects, 1,945 visits and 169 events",
        "are sandwich (robust) ones",
        f"Only the Wald test is given for {NAMES[4]}:",
        f"No test is given for {NAMES[5]}:",
        f"{penalised.tau_df:.2f} effective df, at a weight of {penalised.penalty:.3g}",
        "Apparent (not cross-validated)",
        "first-order",
        "(IPCW)",
    ):
        assert phrase in prose(analysis)


def test_differences_are_from_the_first_candidate(analysis):
    shown = rows(printed(analysis, "text", 200).split(f"minus {NAMES[0]}")[1], "t=4")[0][::3]
    auc = analysis["accuracy"].query("landmark == 4")["auc"].to_numpy()
    assert list(map(float, shown)) == pytest.approx(auc[1:] - auc[0], abs=5.01e-4)


def test_failed_fits_appear_with_their_reason(tmp_path):
    config = study_config()
    config["simulation"] |= {"subjects": 30, "censoring": {"end": 1e-6}, "replicates": 2}
    summary = fitted(config, tmp_path)
    assert summary["status"]["done"].sum() == 0
    assert "(0 of 2 fits used)" in prose(summary)
    assert summary["failures"]["reason"].iloc[0] in prose(summary)
    assert "nan" not in prose(summary).split()


@pytest.mark.parametrize("kind", ["study", "analysis"])
def test_an_empty_folder_says_so_and_loses_stale_documents(tmp_path, kind):
    summary = unfitted(study_config() if kind == "study" else analysis_config(tmp_path), tmp_path / "out")
    for style in ("text", "markdown", "latex"):
        assert "Unfinished" in printed(summary, style, 80)
    assert pd.read_csv(io.StringIO(printed(summary, "csv", 80))).empty
    summary.folder.files.write_text(summary.path / "tables/accuracy.tex", "old")
    (summary.path / "tables/mine.tex").write_text("old")
    publish(summary, False, Workers(1))
    assert [path.name for path in (summary.path / "tables").glob("*.tex")] == ["mine.tex"]
    assert "Unfinished" in (summary.path / "report.html").read_text(encoding="utf-8")


@needs_latex
def test_every_latex_file_compiles_and_fits_the_page(study, analysis, tmp_path):
    files = [path for summary in (study, analysis) for path in sorted((summary.path / "tables").glob("*.tex"))]
    written = {"performance", "coefficients", "criteria", "tau", "independence", "accuracy", "calibration", "measures"}
    assert written == {f.stem for f in files}
    text = compiled("".join(path.read_text() for path in files), tmp_path)
    assert [len(row) for row in rows("\n".join(map(str.strip, text.splitlines())), "SD")][:2] == [15, 15]
