"""Categories stay categories, text stays text and days stay days, in whichever way R or pandas saved them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rdata
from numpy.testing import assert_array_equal

from copjm.config.data import DataSettings
from copjm.data.loading import load_cohort
from copjm.errors import DataError
from tests.data.formulas.simple import one_marker
from tests.field.trial import CASES, DATED, FILES, YEARS

TYPED, LISTS = CASES / "typed-files", CASES / "list-of-tables"
BY_DATE = {"time": "visit", "end": "last", "origin": "entry", "unit": "days"}
DAYS = (DATED.visit - DATED.entry).dt.days


def load(source, marker="y", covariate="1", **keys):
    model = [one_marker(f"{marker} ~ {keys.get('time', 'time')}", f"~ {covariate}", "~ 1")]
    if isinstance(source, pd.DataFrame):
        return load_cohort(DataSettings(**keys), model, source)
    return load_cohort(DataSettings(file=str(source), **keys), model)


def test_integer_categories_in_parquet_are_a_factor_as_in_the_data_frame():
    frame = pd.read_parquet(path := TYPED / "integer-categories.parquet").astype({"centre": "category"})
    assert len(load(path, covariate="centre").baseline["centre"].levels) == 4
    assert load(path, covariate="centre").frame().equals(load(frame, covariate="centre").frame())


@pytest.mark.parametrize("levels", [[0.5, 1.0, 2.5], ["low", "high", "NA"]])
def test_other_categories_and_an_index_in_parquet(tmp_path, levels):
    frame = YEARS.assign(dose=pd.Categorical.from_codes(YEARS.id % 3, levels)).groupby("id").head(1)
    frame = frame.drop(columns="id").set_axis(pd.RangeIndex(10, 90, 2, name="id"))
    frame.to_parquet(tmp_path / "a.parquet")
    found, expected = (load(each, "bili", "dose").frame() for each in (tmp_path / "a.parquet", frame))
    assert found.equals(expected)
    assert (len(found.dose.cat.categories), found.id.iloc[-1]) == (3, "88")


def test_a_level_called_na_is_north_america():
    cohort = load(TYPED / "level-NA.rds", covariate="region")
    assert (cohort.baseline["region"].levels, len(cohort.time)) == (("APAC", "EU", "NA"), 638)


def test_the_text_na_is_a_category_until_the_config_says_otherwise(tmp_path):
    frame = YEARS.assign(region=np.array(["NA", "EU", "APAC", None])[YEARS.id % 4])
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.parquet"):
        keys = {"marker": "bili", "covariate": "region", "missing_covariates": "drop-subjects"}
        cohort = load(source, **keys)
        assert (cohort.baseline["region"].levels, len(cohort.ids)) == (("APAC", "EU", "NA"), 30)
        assert "`data.na` makes it missing" in "".join(cohort.notes)
        assert len(load(source, **keys, na=["NA"]).ids) == 20


def test_local_midnights_with_no_zone_are_days():
    cohort = load(TYPED / "local-midnights.rds", **BY_DATE | {"origin": "start"})
    assert cohort.time[:5].tolist() == [0, 192, 0, 182, 365]
    assert (len(cohort.time), (cohort.time % 1).any()) == (638, False)


@pytest.mark.parametrize("name", ["auckland", "chicago", "kolkata"])
def test_local_midnights_of_other_places(name):
    assert_array_equal(load(FILES / "places.rds", "bili", **BY_DATE | {"time": name}).time, DAYS)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/Berlin"])
@pytest.mark.parametrize("as_text", [False, True])
def test_beside_plain_dates_the_local_clock_counts(zone, as_text):
    visit = (DATED.visit + pd.Timedelta(hours=6)).dt.tz_localize(zone)
    frame = DATED.assign(visit=visit.astype(str) if as_text else visit, last=DATED["last"] + pd.Timedelta(days=1))
    assert_array_equal(load(frame, "bili", **BY_DATE).time, DAYS + 0.25)


def test_moments_in_zones_are_compared_in_utc():
    morning = {name: DATED[name] + pd.Timedelta(hours=6) for name in ("entry", "visit", "last")}
    frame = DATED.assign(**{name: each.dt.tz_localize("UTC") for name, each in morning.items()})
    assert_array_equal(
        load(frame.assign(visit=frame.visit.dt.tz_convert("Europe/Berlin")), "bili", **BY_DATE).time, DAYS
    )


@pytest.mark.parametrize("name", ["arrow", "zstd"])
def test_an_rds_from_arrow_or_packed_with_zstd(name):
    assert load(TYPED / f"{name}.rds").frame().equals(load(TYPED / "level-NA.rds").frame())


def test_text_from_arrow_and_other_files_packed_with_zstd(tmp_path):
    assert len(load(TYPED / "arrow.rds", covariate="region").baseline["region"].levels) == 3
    rdata.write_rda(tmp_path / "plain", {"visits": YEARS.astype(float)}, compression=None)
    contents = {"a.RData": (tmp_path / "plain").read_bytes(), "a.csv.zst": YEARS.to_csv(index=False).encode()}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(pa.compress(content, "zstd", asbytes=True))
        assert load(tmp_path / name, "bili").frame().equals(load(YEARS, "bili").frame())
    (tmp_path / "cut.rds").write_bytes((TYPED / "zstd.rds").read_bytes()[:-100])
    with pytest.raises(DataError, match=r"cut\.rds cannot be read"):
        load(tmp_path / "cut.rds")


def test_a_list_of_tables_in_a_workspace():
    paths = (str(LISTS / name) for name in ("trial.rda", "apart.rda"))
    listed, apart = (load(path, covariate="trt", subjects=path, events=[1]) for path in paths)
    assert listed.frame().equals(apart.frame())
    assert "the data frame 'trial$visits' was read" in "".join(listed.notes)


def test_tables_in_nested_and_unnamed_lists(tmp_path):
    frame = YEARS.astype(float)
    rdata.write_rds(path := tmp_path / "a.rds", {"trial": {"arms": [frame, frame[frame.id < 9]]}})
    with pytest.raises(DataError, match=r"Set `data.sheet` to one of 'trial\$arms\[\[1\]\]', 'trial\$arms\[\[2\]\]'"):
        load(path, "bili")
    assert len(load(path, "bili", sheet="trial$arms[[2]]").ids) == 8
    rdata.write_rda(path := tmp_path / "a.rda", {"parts": {"early": frame[frame.id < 9]}, "whole": frame})
    assert len(load(path, "bili").ids) == 40


def test_rows_of_data_above_the_header_are_not_dropped(tmp_path):
    header, *rows = YEARS.to_csv(index=False).splitlines()
    (path := tmp_path / "a.csv").write_text("\n".join([*rows[:2], header, *rows[2:]]))
    with pytest.raises(DataError, match=r"look like data.*`data\.header: 3`"):
        load(path, "bili")
    assert len(load(path, "bili", header=3).time) == len(YEARS) - 2
    path.write_text("\n".join(["Trial 7,2005", "1,2,3,4,5,6", header, *rows]))
    assert len(load(path, "bili").time) == len(YEARS)


def test_a_first_row_with_no_number_is_not_taken_for_units(tmp_path):
    frame = DATED.assign(id="P" + DATED.id.astype(str), status=DATED.status.map({0: "alive", 1: "dead"}))
    frame = frame.astype({"bili": object, "age": object})
    frame.loc[0, ["bili", "age"]] = ["high", "unknown"]
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(DataError, match="'high' in row 2"):
        load(path, "bili", **BY_DATE, events=["dead"])
