"""With no option set, a fit's risks are calibrated on new subjects, over a window that spans four visits."""

import numpy as np
import pytest
from scipy import stats

import copjm

pytestmark = pytest.mark.long
REPLICATES, SUBJECTS, GROUPS, LANDMARK, WINDOW = 60, 500, 5, 1.25, 2
TAUS = (0, 0.5)
BOUND = stats.t.isf(0.005 / (GROUPS * len(TAUS)), REPLICATES - 1)  # all groups keep within it, 99 times in 100
PAPERS = {"method": "first-order", "next_visit": "never"}
FORMULAS = {"longitudinal": "y ~ time", "survival": "~ arm"}


def study(tau):
    truth = {
        "longitudinal": {"Intercept": 0, "time": 0.2},
        "survival": {"arm": -0.5},
        "D": [[1, 0], [0, 0.2]],
        "sigma": 0.7,
        "gamma": 0.7,
        "hazard": {"rate": 0.1, "shape": 1.3},
    }
    simulation = {
        "seed": 1,
        "replicates": 2 * REPLICATES,
        "subjects": SUBJECTS,
        "covariates": {"arm": {"bernoulli": 0.5}},
        "truth": truth,
        "censoring": {"end": 6},
        "scenarios": {"twice-yearly": {"visits": {"every": 0.5, "until": 5.5, "jitter": 0.1}}},
        "cases": {"constant": {"tau": tau}},
        "copulas": {"true": {"family": "gaussian" if tau else "independence"}},
    }
    return {"model": FORMULAS, "simulation": simulation, "candidates": {"RJM": {"family": "independence"}}}


def risks_by_group(fit, new, **options):
    """Returns the predicted and the observed risk in each fifth. Nobody is censored in the window."""
    predicted = fit.predict(new, LANDMARK, window=WINDOW, draws=0, **options).sort_values("survival")
    struck = new.astype({"id": str}).groupby("id")["end"].first()[predicted["id"]] <= LANDMARK + WINDOW
    risks = np.column_stack([1 - predicted["survival"], struck])
    return [group.mean(axis=0) for group in np.array_split(risks, GROUPS)]


@pytest.mark.parametrize("tau", TAUS)
def test_default_risks_are_calibrated_where_the_papers_are_not(tau):
    found = []
    for replicate in range(1, REPLICATES + 1):
        training, new = (copjm.simulate(study(tau), replicate + shift) for shift in (0, REPLICATES))
        fit = copjm.fit(training, **FORMULAS, jobs=1)
        found.append([risks_by_group(fit, new), risks_by_group(fit, new, **PAPERS)])
    predicted, observed = np.moveaxis(found, -1, 0)
    # The spread between replicates has the error of the fit, as well as that of the new subjects.
    z = (observed - predicted).mean(axis=0) / stats.sem(observed - predicted)
    for k, name in enumerate(("default", "paper")):
        print(f"tau {tau}, {name}:", *(each[k].round(3) for each in (predicted.mean(0), observed.mean(0), z)))
    assert np.abs(z[0]).max() < BOUND
    if tau:
        assert np.abs(z[1]).max() > BOUND
