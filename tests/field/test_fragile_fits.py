"""A fit is called converged only where there is a maximum, and one that the data's last digits do not move."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import copjm
from copjm.config.loading import parse_config
from copjm.estimation.request import TauRequest
from copjm.study.design.grid import Study
from tests.estimation.designs import cell_of, fitted, matrices_of
from tests.field.trial import CASES, YEARS
from tests.study.small import study

CENSORED = YEARS.id[YEARS.status == 0].unique()
SPARED = YEARS.id.isin(CENSORED[:2])


@pytest.mark.parametrize("settings", [{}, {"family": "independence", "hazard": {"pieces": 1}}, {"method": "locf"}])
@pytest.mark.parametrize(
    ("survival", "group"),
    [("~ age + rare", "marked by rare"), ("~ site", "reference group, with 0 for site[T.b], site[T.c]")],
)
def test_a_group_with_no_events_is_named(settings, survival, group):
    data = YEARS.assign(rare=SPARED * 1, site=np.where(SPARED, "a", np.where(YEARS.id % 2, "b", "c")))
    found = copjm.fit(data, "log(bili) ~ time", survival, **settings)
    assert found.status == "at a boundary"
    assert group in found.reason
    assert "no events among its 2 subjects" in found.reason


def test_five_censored_patients_of_pbc():
    pbc = pd.read_csv(copjm.__path__[0] + "/templates/pbc.csv")
    pbc["marked"] = pbc.id.isin(pbc.id[pbc.status == "alive"].unique()[:5])
    found = copjm.fit(pbc, "log(bili) ~ time", "~ age + marked", end="years", events=["dead", "transplant"])
    assert (found.status, "marked by marked" in found.reason) == ("at a boundary", True)


def test_a_covariate_that_changes_and_is_never_on_at_an_event():
    last = YEARS.groupby("id").time.transform("max")
    data = YEARS.assign(paused=((YEARS.time > 1) & (YEARS.time < last) & (YEARS.id % 7 == 0)) * 1)
    found = copjm.fit(data, "log(bili) ~ time", "~ paused", time_varying=["paused"])
    assert (found.status, "marked by paused" in found.reason) == ("at a boundary", True)


def test_a_covariate_that_is_0_at_every_event_has_a_maximum_if_it_takes_both_signs():
    data = YEARS.assign(dose=(YEARS.id == CENSORED[0]) * 1 - (YEARS.id == CENSORED[1]))
    assert copjm.fit(data, "log(bili) ~ time", "~ dose", family="independence").converged


def test_a_study_counts_such_replicates_as_failures(tmp_path):
    changes = {"simulation.covariates.age": {"bernoulli": 0.04}, "simulation.truth.survival.age": -1}
    config = study(changes | {"simulation.replicates": 12, "simulation.scenarios.late": None})
    summary = copjm.run(config, tmp_path, jobs=1, figures=False)
    assert summary["failures"].reason.str.contains("marked by age has no events").any()
    assert (
        pd.read_parquet(tmp_path / "tables/estimates.parquet").query("converged and parameter == 'surv.age'").se.max()
        < 3
    )


def assert_stable(data, *formulas):
    """Returns whether both fits converged."""
    fits = [copjm.fit(each, *formulas, family="clayton", hazard={"pieces": 1}) for each in (data, data.round(4))]
    if converged := all(each.converged for each in fits):
        full, rounded = (each.coefficients() for each in fits)
        assert (np.abs(rounded.estimate - full.estimate) / full.se).max() < 0.02
        assert np.abs(rounded.se / full.se - 1).max() < 0.05
    return converged


def test_rounding_does_not_move_an_event_that_is_moments_after_a_visit():
    assert assert_stable(pd.read_csv(CASES / "clayton/d.csv"), "y ~ time + treated + age", "~ treated + age")


def test_rounding_does_not_move_a_clayton_fit_near_the_edge_of_its_support():
    changes = {"simulation.cases.constant.tau": -0.16, "simulation.copulas.gaussian.family": "clayton"}
    config = study(changes | {"simulation.subjects": 150, "simulation.scenarios.late": None})
    (cell,) = Study(parse_config(config)).cells()
    drawn = (cell.draw(k)[0].frame() for k in range(1, 9))
    assert 0 < sum(assert_stable(each, "y ~ time + arm", "~ arm + age") for each in drawn) < 8


def test_a_replicate_near_that_edge_is_fitted_as_an_analysis_is():
    cell = cell_of("recovery", "irregular/mild/clayton")
    request = cell.model("Clayton-2").request
    request = replace(request, causes=(replace(request.causes[0], tau=TauRequest(1)),))
    quick, fine = (fitted(matrices_of(cell), request, replicate=each) for each in (True, False))
    assert fine.converged
    assert np.array_equal(quick.standard_errors, fine.standard_errors)
