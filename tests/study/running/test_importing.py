"""Estimates that were made elsewhere."""

import shutil

import numpy as np
import pandas as pd
import pytest

import copjm as api
from tests.study.small import contents, copjm, study, write_study

CHANGES = {
    "candidates": {"LOCF": {"method": "locf"}},
    "simulation.vary": {"truth.errors": ["normal", {"t": 4}], "truth.sigma": [0.5, 1]},
}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return api.run(study(CHANGES), tmp_path_factory.mktemp("source"), jobs=1, figures=False).path


@pytest.fixture
def out(source, tmp_path):
    return shutil.copytree(source, tmp_path / "out")


@pytest.fixture
def rows(source):
    return pd.read_parquet(source / "tables/estimates.parquet").loc[:, :"se"].assign(candidate="R")


def import_file(out, rows, *flags, status=0, **options):
    rows.to_csv(file := out.parent / "estimates.csv", index=False, **options)
    return copjm("import", out, file, *flags, status=status).stderr


def summary_of(out):
    return api.summarize(out, jobs=1, figures=False)


def stored(out):
    found = pd.read_parquet(summary_of(out).path / "tables/estimates.parquet")
    return found.query("candidate == 'R'").reset_index(drop=True)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}], ids=["csv", "csv2"])
def test_a_round_trip_loses_nothing_and_gives_the_same_measures(out, rows, options):
    before = (out / "resolved.yaml").read_text()
    assert "Imported 32 fits of R" in import_file(out, rows.drop(columns=["case", "copula"]), **options)
    pd.testing.assert_frame_equal(stored(out)[rows.columns], rows, check_exact=True)
    ours, theirs = (
        own.drop(columns="candidate").reset_index(drop=True)
        for _, own in summary_of(out)["performance"].groupby("candidate")
    )
    pd.testing.assert_frame_equal(ours, theirs)
    assert ours["true"].notna().all()
    assert (out / "resolved.yaml").read_text() == before
    assert "No fit was due" in copjm("fit", out / "resolved.yaml", "--out", out).stderr


def test_imports_add_up_survive_a_merge_and_can_be_replaced(out, rows, tmp_path):
    assert api.import_estimates(out, rows.query("replicate < 3")) == 16
    summary = summary_of(out)
    assert summary.missing == 0
    assert any("only 16 of the study's 32" in each for each in summary.attention)
    assert set(summary["common"]["used"]) == {2}
    import_file(out, rows.query("replicate >= 3").sample(frac=1, random_state=0))
    copjm("merge", tmp_path / "merged", out)
    assert sorted(stored(tmp_path / "merged")["estimate"]) == sorted(rows["estimate"])
    import_file(out, rows.query("replicate == 1").assign(estimate=7), "--replace")
    assert set(stored(out)["estimate"]) == {7}
    taken = write_study(tmp_path / "taken.yaml", CHANGES | {"candidates": {"R": {"method": "mixed"}}})
    assert 'candidates.R is "imported" there' in copjm("fit", taken, "--out", out, status=2).stderr


def test_empty_rows_and_rs_row_names_do_not_matter(out, rows):
    header, first, *others = rows.to_csv().splitlines()
    (file := out.parent / "estimates.csv").write_text(
        "\n".join([header, first, "," * header.count(","), "  ", *others])
    )
    assert api.import_estimates(out, file) == 32


def test_na_is_a_failed_fit(out, rows):
    rows = rows.query("scenario == 'yearly' and `truth.sigma` == 1 and `truth.errors` == 'normal'").reset_index(
        drop=True
    )
    rows.loc[0, "se"] = np.nan
    failed = rows.tail(1).assign(parameter=None, estimate=np.nan, se=np.nan)
    assert "2 failed" in import_file(out, pd.concat([rows.query("replicate < 4"), failed]), na_rep="NA")
    assert stored(out).groupby("replicate")["converged"].all().tolist() == [False, True, True, False]
    assert stored(out)["estimate"][0] == rows["estimate"][0]


def test_a_wild_estimate_does_not_stop_the_report(out, rows):
    import_file(out, rows.assign(parameter="own." + rows["parameter"], estimate=rows["replicate"] * 1e200))
    assert "Traceback" not in copjm("summarize", out).stderr
    assert (out / "report.html").is_file()


def test_a_config_can_say_what_an_imported_candidate_estimates(out, rows, tmp_path):
    """With no marker in the model, arm's ratio has no true value. Given its random part or its value, it has one."""
    import_file(out, rows.query("parameter == 'surv.arm[T.drug]'"))
    assert summary_of(out)["performance"].query("candidate == 'R'")[["true", "bias", "cp"]].isna().all(axis=None)
    for association, true in (("random", -0.7), ("value", -0.4)):
        declared = study(CHANGES | {"candidates.R": {"method": "imported", "association": association}})
        found = api.run(declared, out, jobs=1, figures=False)["performance"]
        assert set(found.query("candidate == 'R'")["true"]) == {true}


def at_first(column, value):
    return lambda rows: rows.astype({column: object}).assign(**{column: [value, *rows[column][1:]]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (at_first("scenario", "yerly"), "no scenario 'yerly' in row 2. Did you mean 'yearly'?"),
        (at_first("truth.sigma", 2), "no truth.sigma of '2"),
        (at_first("truth.errors", "{t: 5}"), "no truth.errors of '{t: 5}'"),
        (at_first("replicate", 5), "--replicates 5"),
        (at_first("replicate", 1.5), "whole number"),
        (at_first("candidate", "LOCF"), "candidate 'LOCF' of its own"),
        (at_first("candidate", ""), "a candidate's name"),
        (at_first("parameter", ""), "a parameter's name"),
        (at_first("estimate", "Error"), "'Error' in row 2"),
        (at_first("se", -1), "cannot be negative"),
        (lambda rows: rows.assign(lower=1, upper=0), "'lower' cannot be above"),
        (lambda rows: rows.assign(lower=1), "only one of the columns"),
        (lambda rows: rows.assign(p=5), "'p' cannot be outside 0 to 1"),
        (lambda rows: pd.concat([rows, rows.head(1)]), "rows 2, 98 have the same"),
        (lambda rows: pd.concat([rows.head(1).assign(candidate=f"R{k}") for k in range(201)]), "201 names"),
        (lambda rows: rows.drop(columns="se"), "no column se"),
        (lambda rows: rows.drop(columns="truth.sigma"), "no column truth.sigma"),
        (lambda rows: rows.head(0), "no rows"),
    ],
)
def test_a_bad_file_changes_nothing(out, rows, change, message):
    before = contents(out)
    assert message in import_file(out, change(rows), status=2)
    assert contents(out) == before


def test_a_second_import_of_the_same_fits_is_refused(out, rows):
    import_file(out, rows.head(3))
    before = contents(out)
    assert "--replace" in import_file(out, rows, status=2)
    assert contents(out) == before
