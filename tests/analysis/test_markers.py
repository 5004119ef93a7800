"""An analysis with two markers stores its fits and residuals, and can search for a model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from copjm.analysis.analysis import Analysis, analyse
from copjm.analysis.diagnostics import Diagnostics
from copjm.analysis.fitted import stored_models
from copjm.analysis.predictions import Predictions
from copjm.analysis.selection import models_to_search, search
from copjm.config.loading import parse_config
from copjm.errors import ConfigError
from copjm.parallel import Workers
from copjm.store.folder import Folder
from tests.estimation.test_markers import DATA, MARKERS, MODEL, RAGGED


def config_of(data=DATA, **blocks):
    return parse_config({"data": data, "model": MODEL, "candidates": {"M": {"family": "gaussian"}}} | blocks)


def test_a_fit_is_stored_whole_and_not_made_again(tmp_path):
    RAGGED.to_csv(tmp_path / "d.csv", index=False)
    config, out = config_of(DATA | {"file": str(tmp_path / "d.csv")}), tmp_path / "out"
    assert [analyse(config, Folder(out), Workers(1), False, False, False, {}, ()) for _ in range(2)] == [1, 0]
    analysis, stored = Analysis(config), stored_models(Folder(out))["M"]
    fresh = analysis.fit(analysis.models[0])
    assert (stored.fit.spec, stored.fit.details, stored.facts) == (fresh.fit.spec, fresh.fit.details, fresh.facts)
    assert_array_equal(stored.fit.standard_errors, fresh.fit.standard_errors)
    assert_array_equal(stored.time_columns, fresh.time_columns)
    with pytest.raises(ConfigError, match="2 markers"):
        Predictions(stored, analysis.cohort, [1], "first-order", None)

    subjects, visits = Diagnostics.load(Folder(out), "M")
    albumin, measured = visits.query("marker == 'albumin'"), RAGGED.dropna(subset="albumin")
    intercept, slope = stored.fit.parameters.markers[1].beta1
    effect = subjects.set_index("id").b3[albumin.id].to_numpy()
    assert_allclose(albumin.observed, measured.albumin)
    assert_allclose(albumin.subject_fitted, intercept + slope * measured.time + effect)

    RAGGED.assign(albumin=RAGGED.albumin + 1).to_csv(tmp_path / "d.csv", index=False)
    with pytest.raises(ConfigError, match="holds fits to different data"):
        analyse(config, Folder(out), Workers(1), False, False, False, {}, ())


def test_select_resizes_the_splines_and_links_the_markers():
    model = MODEL | {"longitudinal": MARKERS | {"bili": "log(bili) ~ ns(time, df=2)"}}
    config = config_of(model=model, select={"mean_basis": [2, 3], "tau_basis": [1]})
    analysis, (models, notes) = Analysis(config, frame=RAGGED), models_to_search(config)
    assert any("Only the gaussian copula" in note for note in notes)
    found = search(config, analysis.cohort, models, "aic", Workers(1))
    aics = {(each.base.mean_basis, each.candidate.family): each.record["aic"] for each in found}
    assert aics.keys() == {(size, family) for size in (2, 3) for family in ("independence", "gaussian")}
    assert aics[3, "gaussian"] == pytest.approx(analysis.fit(analysis.models[0]).fit.aic)
    assert np.all(np.diff(list(aics.values())) > 0)


def test_select_refuses_a_family_that_cannot_link_them():
    with pytest.raises(ConfigError, match="Remove frank, or keep one marker"):
        models_to_search(config_of(select={"families": ["gaussian", "frank"]}))
