from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import copjm
from copjm.analysis.fitted import stored_models
from copjm.analysis.outline import ObservedDesign
from copjm.cli.main import app
from copjm.config.loading import load_config, parse_config
from copjm.data.loading import load_cohort
from copjm.estimation.candidates import Fitters
from copjm.store.folder import Folder
from copjm.study.design.grid import Study
from tests.model.simple import changed
from tests.study.small import study

RICH = {
    "longitudinal": "log(bili) ~ bs(`t yrs`, df=5) + sex * scale(age) + factor(stage) + log(albumin)",
    "survival": "~ drug + poly(age, 2) + old",
    "hazard": {"pieces": 7},
}
CASES = {
    "quantile knots": (RICH, {"family": "t", "df": 6.5, "tau": {"basis": 6, "knots": "quantile"}}),
    "penalised": ({}, {"family": "gaussian", "tau": {"basis": 9, "penalty": "auto"}}),
    "constant": ({"random": "~ 1", "survival": "~ 1"}, {"family": "frank"}),
    "independent": ({"random": "~ center(`t yrs`)"}, {"family": "independence"}),
}


def init(folder):
    return CliRunner().invoke(
        app, ["init", str(folder / "out"), "--out", str(folder / "s.yaml")], catch_exceptions=False
    )


@pytest.mark.parametrize(("model", "candidate"), CASES.values(), ids=CASES)
def test_the_truth_is_the_fit(analyse, pbc, tmp_path, model, candidate):
    frame = pbc.assign(stage=pbc.id.astype(int) % 3, old=(pbc.age > 60).astype(int)).rename(columns={"time": "t yrs"})
    model = {"longitudinal": "log(bili) ~ `t yrs` + sex"} | model
    analyse(tmp_path, frame, model=model, data={"time": "t yrs"}, candidates={"EJM": candidate})
    assert (result := init(tmp_path)).exit_code == 0, result.stderr
    fitted, source = stored_models(Folder(tmp_path / "out"))["EJM"], load_config(tmp_path / "c.yaml")
    (cell,) = Study(load_config(tmp_path / "s.yaml")).cells()
    truth, fit = cell.generator, fitted.fit

    cohort = load_cohort(source.data, [fitted.design.formulas])
    matrices = fitted.design.matrices(cohort)
    (marker,), (true,), (cause,) = matrices.markers, truth.spec.causes, fit.spec.causes
    drawn = truth.design.matrices(replace(cohort, visits=cohort.visits | {"time": cohort.time, "y": marker.y}))
    assert np.array_equal(drawn.markers[0].x, marker.x)
    assert np.array_equal(drawn.causes[0].w, matrices.causes[0].w)
    assert np.array_equal(drawn.markers[0].random.at(cohort.time), marker.random.at(cohort.time))
    assert (true.baseline.knots, true.copula) == (cause.baseline.knots, cause.copula)
    shared = len(fit.estimates) - cause.tau.size
    values = truth.spec.blocks(truth.design).values(truth.parameters)
    assert values[:shared] == pytest.approx(fit.estimates[:shared], rel=1e-14, abs=0)  # rounding
    times = np.linspace(-1, 16, 200)
    assert truth.r(times, 0) == pytest.approx(fit.causes[0].r_curve(times)[0], abs=1e-12)
    if cause.tau.size > 1:
        assert cell.model("fitted").request.causes[0].tau.basis(marker.time) == cause.tau
    assert copjm.simulate(tmp_path / "s.yaml").id.nunique() == 312
    if model == RICH:  # the last piece has one event
        assert cell.model("RJM").request.causes[0].baseline.given == cause.baseline.knots[:-1]
        assert "albumin cannot change" in (tmp_path / "s.yaml").read_text().replace("\n  #", "")


@pytest.mark.parametrize(
    "hazard",
    [{"form": "weibull", "strata": "stage"}, {"form": "spline", "penalty": 3}, {"cuts": [3, 6], "strata": "sex"}],
    ids=["weibull", "spline", "pieces"],
)
def test_the_general_model_carries_over(analyse, pbc, tmp_path, hazard):
    model = {"association": ["value", "slope"], "hazard": hazard, "survival": "~ age", "truncation": "conditional"}
    candidates = {"C": {"family": "clayton", "rotation": 270}}
    analyse(tmp_path, pbc.assign(stage=pbc.id.astype(int) % 3 + 1), model=model, candidates=candidates)
    assert (result := init(tmp_path)).exit_code == 0, result.stderr
    fit, config = stored_models(Folder(tmp_path / "out"))["C"].fit, load_config(tmp_path / "s.yaml")
    (cell,) = Study(config).cells()
    truth, blocks = cell.generator, cell.generator.spec.blocks(cell.generator.design)
    assert changed(truth.spec, tau=fit.spec.causes[0].tau) == fit.spec
    assert blocks.names == fit.blocks.names
    assert blocks.values(truth.parameters) == pytest.approx(fit.estimates, rel=1e-14, abs=0)  # rounding
    assert (config.model.hazard.penalty, config.model.hazard.strata) == (hazard.get("penalty"), hazard.get("strata"))
    assert cell.model("fitted").request.causes[0].copula.rotation == 270


def test_the_outline_recovers_late_entry_and_changes():
    changes = {
        "model.truncation": "conditional",
        "simulation.subjects": 10_000,
        "simulation.entry": {"uniform": [1, 3], "late": 0.6},
        "simulation.covariates.arm.changes": 0.5,
        "simulation.covariates.age.changes": 0.2,
        "simulation.censoring.rate": 0.1,
    }
    cell = Study(parse_config(study(changes))).cells()[0]
    found = ObservedDesign.of(cell.generator.design, cell.draw(1)[0], cell.generator.spec)
    # Each tolerance is about four standard errors.
    assert found.entry["uniform"] == pytest.approx([1, 3], abs=0.04)
    assert found.entry["late"] == pytest.approx(0.6, abs=0.02)
    assert [found.covariates[name]["changes"] for name in ("arm", "age")] == pytest.approx([0.5, 0.2], abs=0.025)
    assert found.censoring["rate"] == pytest.approx(0.1, abs=0.008)
    assert found.visits["at"] == pytest.approx(range(6), abs=0.03)
    assert found.varying == []


def test_the_outline_recovers_a_known_design():
    covariates = {"a": {"bernoulli": 0.3}, "b": {"normal": [50, 10]}, "c": {"categorical": {"u": 0.8, "d": 0.2}}}
    truth = {
        "longitudinal": {"Intercept": 0, "a": 0, "b": 0, "c[T.d]": 0},
        "D": 1,
        "sigma": 1,
        "gamma": 1,
        "hazard": 0.1,
    }
    simulation = {"seed": 1, "replicates": 1, "subjects": 10_000, "covariates": covariates, "truth": truth}
    simulation |= {
        "censoring": {"rate": 0.1, "end": 8},
        "scenarios": {"s": {"visits": {"at": [0, 1, 3, 6], "jitter": 0.2}}},
    }
    simulation |= {"cases": {"c": {"tau": 0}}, "copulas": {"i": {"family": "independence"}}}
    model = {"longitudinal": "y ~ a + b + c", "random": "~ 1"}
    (cell,) = Study(
        parse_config({"model": model, "simulation": simulation, "candidates": {"R": {"family": "independence"}}})
    ).cells()
    found = ObservedDesign.of(cell.generator.design, cell.draw(1)[0], cell.generator.spec)
    # Each tolerance is about four standard errors.
    assert found.visits["at"] == pytest.approx([0, 1, 3, 6], abs=0.02)
    assert found.visits["jitter"] == pytest.approx(0.2, abs=0.01)
    assert found.censoring == pytest.approx({"rate": 0.1, "end": 8}, abs=0.007)
    assert found.covariates["a"]["bernoulli"] == pytest.approx(0.3, abs=0.02)
    assert found.covariates["b"]["normal"] == pytest.approx([50, 10], abs=0.4)
    assert found.covariates["c"]["categorical"] == pytest.approx({"u": 0.8, "d": 0.2}, abs=0.016)


def test_a_covariate_with_a_studys_own_name_is_refused(analyse, pbc, tmp_path):
    analyse(tmp_path, pbc.rename(columns={"drug": "y"}), model={"survival": "~ y"})
    result = init(tmp_path)
    assert (result.exit_code, (tmp_path / "s.yaml").exists()) == (2, False)
    assert "rename that covariate" in result.stderr


@pytest.mark.parametrize(
    "candidate",
    [
        {
            "family": "t",
            "df": 5,
            "tau": {"basis": 2},
            "causes": {"transplant": {"family": "frank", "tau": {"basis": 1}}},
        },
        {"family": "independence", "causes": {"transplant": {"family": "frank", "rotation": 90, "survival": "~ 1"}}},
    ],
    ids=["both", "second"],
)
def test_each_cause_carries_over(analyse, pbc, tmp_path, candidate):
    data = {"events": None, "causes": {"death": ["dead"], "transplant": ["transplant"]}}
    own = {"survival": "~ age + drug", "association": ["value", "slope"], "hazard": {"form": "weibull"}}
    model = {"hazard": {"cuts": [3], "strata": "sex"}, "survival": "~ age", "causes": {"transplant": own}}
    analyse(tmp_path, pbc, data=data, model=model, candidates={"C": candidate})
    assert (result := init(tmp_path)).exit_code == 0, result.stderr
    fit = stored_models(Folder(tmp_path / "out"))["C"].fit
    (cell,) = Study(load_config(tmp_path / "s.yaml")).cells()
    truth, model = cell.generator, cell.model("fitted")
    assert truth.spec.blocks(truth.design).names == fit.blocks.names
    assert fit.blocks.values(truth.parameters) == pytest.approx(fit.estimates, rel=1e-14, abs=0)  # rounding
    for own, fitted, asked in zip(truth.spec.causes, fit.causes, model.request.causes, strict=True):
        assert replace(own, tau=fitted.spec.tau) == fitted.spec
        assert (asked.copula, asked.associations) == (fitted.spec.copula, fitted.spec.associations)
        assert truth.r(np.arange(15.0), fitted.position) == pytest.approx(fitted.r_curve(np.arange(15.0))[0], abs=1e-12)
    assert not [each for each in cell.model("RJM").request.causes if each.tau]


@pytest.mark.long
def test_a_study_recovers_a_fit_with_causes(analyse, pbc, tmp_path):
    data = {"events": None, "causes": {"death": ["dead"], "transplant": ["transplant"]}}
    analyse(tmp_path, pbc, data=data, model={"causes": {"transplant": {"survival": "~ age", "association": "value"}}})
    init(tmp_path)
    (cell,) = Study(parse_config({"extends": "s.yaml", "simulation": {"subjects": 10_000}}, tmp_path)).cells()
    model, truth = cell.model("fitted"), stored_models(Folder(tmp_path / "out"))["G"].fit.estimates
    fit = Fitters(cell.draw(1)[0], cell.options).of(model).fit(model.request)
    assert (np.abs(fit.estimates - truth) < 4 * fit.standard_errors).all()
