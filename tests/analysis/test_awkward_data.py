"""Data as they come, from the file to the fit."""

import numpy as np
import pandas as pd
import pytest

import copjm

# Two runs of Newton's method may stop at different points, both far closer than this to the maximum.
SAME = 1e-3  # standard errors


@pytest.fixture
def fitted(analyse, tmp_path):
    def fit(frame, folder="a", **keys):
        result = analyse(tmp_path / folder, frame, **keys)
        assert result.exit_code == 0, result.stderr
        return copjm.load(tmp_path / folder / "out"), result.stderr

    return fit


@pytest.fixture(scope="module")
def clean(analyse, pbc, tmp_path_factory):
    analyse(folder := tmp_path_factory.mktemp("clean"), pbc)
    return copjm.load(folder / "out")


def assert_same(model, other, scales=None, log_rate=0):
    ours, theirs = model.coefficients(), other.coefficients()
    scale = ours.parameter.map(scales or {}).fillna(1).astype(float)
    shift = ours.parameter.str.startswith("spline") * log_rate
    assert (np.abs(ours.estimate * scale + shift - theirs.estimate) / theirs.se).max() < SAME
    assert (ours.se * scale).to_numpy() == pytest.approx(theirs.se, rel=SAME)


def edited(frame, row, **values):
    frame = frame.astype(dict.fromkeys(values, object))
    frame.loc[row, list(values)] = list(values.values())
    return frame


def test_order_and_ids_do_not_matter(fitted, pbc, clean):
    ids = pbc.id.replace({"1": "007", "2": "P-007"})
    model, _ = fitted(pbc.assign(id=ids).sample(frac=1, random_state=1).iloc[:, ::-1])
    assert_same(model, clean)
    assert set(model.subjects().id) == set(ids)


def test_days_and_millions_only_rescale(fitted, pbc, clean):
    model, _ = fitted(pbc.assign(time=pbc.time * 365.25, years=pbc.years * 365.25, age=pbc.age * 1e6))
    scales = dict.fromkeys(["long.time", "D12"], 365.25) | {
        "D22": 365.25**2,
        "long.age": 1e6,
        "surv.age": 1e6,
    }
    assert_same(model, clean, scales, np.log(365.25))
    assert model.loglik + 169 * np.log(365.25) == pytest.approx(clean.loglik, abs=1e-3)


def test_odd_column_names(fitted, pbc, clean):
    frame = pbc.rename(columns={"bili": "Serum bili", "age": "alk.phos", "time": "visit time"})
    model = {"longitudinal": "log(`Serum bili`) ~ `visit time` + sex + alk.phos", "survival": "~ sex + alk.phos"}
    assert_same(fitted(frame, model=model, data={"time": "visit time"})[0], clean)


def test_missing_outcomes_leave_visits_out_but_not_subjects(fitted, pbc, tmp_path):
    gone = (pbc.id == "2") | (pbc.index == 20)
    model, notes = fitted(pbc.assign(bili=pbc.bili.mask(gone)))
    assert "10 visits" in notes
    assert "1 subject, who contributes survival alone" in notes
    assert (len(model.subjects()), len(model.residuals())) == (312, 1935)
    pbc.drop_duplicates("id")[["id", "years", "status", "sex", "age"]].to_csv(tmp_path / "subjects.csv", index=False)
    assert_same(model, fitted(pbc[~gone][["id", "time", "bili"]], "b", data={"subjects": "../subjects.csv"})[0])


def test_subjects_without_a_covariate_are_dropped_on_request(fitted, pbc):
    model, notes = fitted(pbc.assign(age=pbc.age.mask(pbc.id == "2")), data={"missing_covariates": "drop-subjects"})
    assert "Left out 1 subject" in notes
    assert_same(model, fitted(pbc[pbc.id != "2"], "b")[0])


def test_an_event_on_the_day_of_a_visit(fitted, pbc):
    tied = pbc.id.isin(["1", "3", "4"])
    model, notes = fitted(pbc.assign(years=pbc.years.mask(tied, pbc.groupby("id").time.transform("max"))))
    assert "3 events fall exactly at a visit" in notes
    assert np.isfinite(model.coefficients()[["estimate", "se"]]).all(axis=None)
    assert np.isfinite(model.subjects().drop(columns="id")).all(axis=None)
    assert np.isfinite(model.residuals().drop(columns="id")).all(axis=None)


@pytest.mark.parametrize("codes", [(1, 0), ("TRUE", "FALSE")])
def test_a_plain_status_needs_no_events(fitted, pbc, clean, codes):
    assert_same(fitted(pbc.assign(status=np.where(pbc.status != "alive", *codes)), data={"events": None})[0], clean)


@pytest.mark.parametrize(
    ("change", "keys", "words"),
    [
        (lambda d: d.assign(age=d.age.mask(d.id == "2")), {}, ["'age'", "id 2", "missing_covariates"]),
        (lambda d: edited(d, 1, time=5), {}, ["id 1", "row 3", "visits_after_end"]),
        (lambda d: edited(d, 1, time=-1), {}, ["id 1", "row 3", "negative_times"]),
        (lambda d: edited(d, 1, time=0), {}, ["id 1", "2, 3", "duplicate_visits"]),
        (lambda d: edited(d, 1, years=2), {}, ["'years' changes", "id 1"]),
        (lambda d: edited(d, 1, status="alive"), {}, ["'status' changes", "id 1"]),
        (lambda d: edited(d, 1, age=3), {}, ["'age' changes", "id 1"]),
        (lambda d: d.assign(status=1 + (d.status == "dead")), {"data": {"events": None}}, ["'1', '2'", "events"]),
        (lambda d: d, {"data": {"events": None}}, ["'alive', 'dead', 'transplant'"]),
        (lambda d: edited(d, 1, bili=0), {}, ["log(bili)", "row 3", "0"]),
        (lambda d: edited(d, 1, bili="<0.5"), {}, ["'bili'", "row 3", "<0.5"]),
        (lambda d: d, {"model": {"hazard": {"cuts": [14.2]}}}, ["piece 2", "no events", "fewer pieces"]),
        (
            lambda d: d,
            {"candidates": {"G": {"family": "frank", "tau": {"basis": 8, "range": [0, 40], "prior_sd": "none"}}}},
            ["tau.basis"],
        ),
        (
            lambda d: d,
            {"model": {"longitudinal": "bili ~ bs(time, knots=c(20, 30), Boundary.knots=c(0, 40))"}},
            ["is 0 in all of the data", "fewer functions"],
        ),
        (
            lambda d: d.assign(twice=2 * d.age),
            {"model": {"survival": "~ age + twice"}},
            ["twice is collinear with age"],
        ),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(analyse, pbc, tmp_path, change, keys, words):
    result = analyse(tmp_path, change(pbc), **keys)
    assert result.exit_code == 2
    assert not [word for word in words if word not in result.stderr], result.stderr
    assert not (tmp_path / "out").exists()


def test_a_subject_who_is_not_in_the_subject_table(analyse, pbc, tmp_path):
    pbc[pbc.id != "17"].drop_duplicates("id").to_csv(tmp_path / "subjects.csv", index=False)
    result = analyse(tmp_path, pbc[["id", "time", "bili"]], data={"subjects": "subjects.csv"})
    assert result.exit_code == 2
    assert "no row in subjects.csv for id 17" in result.stderr


def test_a_variance_at_zero_is_named(fitted, pbc):
    noise = pd.Series(np.random.default_rng(0).normal(size=len(pbc)))
    by_subject = pd.DataFrame({"noise": noise, "time": pbc.time}).groupby(pbc.id)
    time, noise = (by_subject[name].transform(lambda x: x - x.mean()) for name in ("time", "noise"))
    slope = ((time * noise).groupby(pbc.id).transform("sum") / (time**2).groupby(pbc.id).transform("sum")).fillna(0)
    level = np.log(pbc.groupby("id").bili.transform("first"))
    model, notes = fitted(pbc.assign(bili=np.exp(level + 0.3 * (noise - slope * time))))  # nobody has a slope
    assert model.status == "at a boundary"
    assert "random" in notes
    with pytest.raises(copjm.FitError):
        model.coefficients()
