"""Our figures beside those that Zhang, Charalambous and Foster published."""

from pathlib import Path

import numpy as np
import pandas as pd

REFERENCE = Path(__file__).resolve().parents[1] / "tests" / "reference"
MEASURES = ("mean", "se", "sd", "cp")
_KEYS = ["case", "copula", "candidate", "parameter"]
_REPLICATES = 500
_ROUNDING = 0.001**2 / 12  # the variance that three decimals add

# Table 3: mean AIC and BIC for Gaussian data in case 2.
CRITERIA = pd.DataFrame(
    {
        "aic": [12802.43, 12806.35, 12770.16, 12772.97, 12771.02],
        "bic": [12868.39, 12875.61, 12842.73, 12848.83, 12850.18],
    },
    index=[f"GJM-{size}" for size in range(4, 9)],
)


def reference(name: str) -> pd.DataFrame:
    return pd.read_csv(REFERENCE / f"{name}.csv")


def beside_tables_1_and_2(performance: pd.DataFrame) -> pd.DataFrame:
    """`*_z` is our figure less theirs, over the Monte Carlo error of that difference."""
    theirs = reference("published_simulation").drop(columns="true")
    both = performance.query("scenario == 'visits21'").merge(theirs, on=_KEYS, suffixes=("", "_published"))
    assert len(both) == len(theirs)
    inflation, cp = 1 + both["used"] / _REPLICATES, (both["cp"] + both["cp_published"]) / 2
    variances = {
        "mean": both["sd"] ** 2 / both["used"] + both["sd_published"] ** 2 / _REPLICATES + _ROUNDING,
        "se": both["se_mcse"] ** 2 * inflation + _ROUNDING,
        "sd": both["sd_mcse"] ** 2 * inflation + _ROUNDING,
        "cp": cp * (1 - cp) * inflation / both["used"],
    }
    for measure, variance in variances.items():
        both[f"{measure}_z"] = (both[measure] - both[f"{measure}_published"]) / np.sqrt(variance)
    return both[[*_KEYS, "true", *(measure + end for measure in MEASURES for end in ("", "_published", "_z"))]]
