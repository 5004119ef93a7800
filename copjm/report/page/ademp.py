"""A study's design under the headings of Morris, White and Crowther (2019), and the replicates that it needs."""

import math
from collections.abc import Iterator

import pandas as pd

from copjm.config import Simulation
from copjm.config.vary import level_text
from copjm.report.focus import main_parameters
from copjm.report.model_words import method_in_words
from copjm.report.summary import CELL, Summary
from copjm.report.tables.model import Column, Heading, Row, Table, stub_columns
from copjm.report.tables.numbers import MISSING, count, short
from copjm.wording import counted, listed

_MOST_NAMED = 12
_ROUND = (5, 2, 1)
_WANTED = 3  # errors for each measure
_SHARES = {"Coverage, if it is 95%": 0.95, "A rejection rate, at worst": 0.5}


def ademp(summary: Summary) -> dict[str, str]:
    simulation = summary._folder.config.simulation
    assert simulation is not None
    names = listed(summary._folder.candidates, most=_MOST_NAMED)
    usual = (
        f"To compare {names} where the truth is known."
        if len(summary._folder.candidates) > 1
        else f"To judge {names} where the truth is known."
    )
    return {
        "Aims": simulation.aims or usual,
        "Data-generating mechanisms": _mechanisms(summary, simulation),
        "Estimands": _estimands(summary),
        "Methods": _methods(summary),
        "Performance measures": _measures(summary),
    }


def replicates_needed(summary: Summary) -> Table:
    """error = SD / sqrt(fits that count), so replicates = (SD / error)^2 / the share of fits that converge."""
    status = summary["status"].query("done > 0")
    solved = status["done"] / (status["done"] + status["failed"])
    fewest, share = (status["done"].min(), solved.min()) if len(status) else (0, 1.0)
    rows: list[Row | Heading] = [_needed(name, math.sqrt(p * (1 - p)), fewest, share) for name, p in _SHARES.items()]
    for name in main_parameters(summary):
        own = summary["performance"].query("parameter == @name and used > 1 and 0 < sd < inf")
        if len(own):
            worst = own.loc[(own["sd"] ** 2 / own["used"]).idxmax()]
            converged = worst["used"] / (worst["used"] + worst["failed"])
            rows.append(_needed(f"Bias of {name}", worst["sd"], worst["used"], converged))
    pairs = [Column(name, f"Choice {k + 1}") for k in range(_WANTED) for name in ("Error", "Replicates")]
    return Table("", [*stub_columns("Measure"), Column("Error now"), *pairs], rows)


def _needed(measure: str, sd: float, used: int, solved: float) -> Row:
    now = sd / math.sqrt(used or 100)
    wanted = [each for each in _round_numbers(now) if each < now * (1 - 1e-9)][:_WANTED]
    cells = (cell for each in wanted for cell in (short(each), count(math.ceil(round((sd / each) ** 2 / solved, 6)))))
    return (measure, short(now, 2) if used else MISSING, *cells)


def _round_numbers(near: float) -> Iterator[float]:
    top = math.floor(math.log10(near))
    return (digit * 10.0**power for power in range(top, top - _WANTED, -1) for digit in _ROUND)


def _mechanisms(summary: Summary, simulation: Simulation) -> str:
    factors = {"scenario": list(simulation.scenarios)}
    factors |= {factor: list(map(level_text, levels)) for factor, levels in simulation.vary.items()}
    factors |= {"tau case": list(simulation.cases), "copula": list(simulation.copulas)}
    crossed = " × ".join(f"{name} ({listed(levels)})" for name, levels in factors.items())
    cells = len(simulation.grid) * len(simulation.cases) * len(simulation.copulas)
    earlier = len(summary["status"][CELL].drop_duplicates()) - cells
    return (
        f"A joint model draws {counted(simulation.replicates, 'data set')} in each of {counted(cells, 'cell')}, from "
        f"the seed {simulation.seed}: {crossed}.{f' Earlier configs add {earlier:,}.' * (earlier > 0)} "
        "The section Design has the details."
    )


def _estimands(summary: Summary) -> str:
    frame = summary.tables.get("performance", pd.DataFrame({"parameter": [], "true": []}))
    with_truth = frame["true"].notna().groupby(frame["parameter"], sort=False).any()
    parts = [f"The parameters {listed(with_truth.index[with_truth], most=_MOST_NAMED)}."] if with_truth.any() else []
    parts += ["Kendall's tau over time, and the hypothesis that it is 0."] * ("tau" in summary.tables)
    parts += ["Each subject's risk over a window."] * ("accuracy" in summary.tables)
    if not with_truth.all():
        parts.append(f"Reported with no true value: {listed(with_truth.index[~with_truth])}.")
    return " ".join(parts) or "There are no estimates yet."


def _methods(summary: Summary) -> str:
    kinds: dict[str, list[str]] = {}
    for name, config in summary._folder.candidates.items():
        candidate = config.candidates[name]
        copulas = [candidate.for_cause(cause).copula() for cause in config.causes_of(name)]
        joint = "A regular joint model" if all(each.independent for each in copulas) else "A copula joint model"
        kinds.setdefault(method_in_words(candidate) or joint, []).append(name)
    each = " ".join(f"{listed(names, most=_MOST_NAMED)}: {kind}." for kind, names in kinds.items())
    return f"{each} All candidates of a cell get the same data sets."


def _measures(summary: Summary) -> str:
    measures = ["bias, the empirical and model standard errors, coverage, rejection rates and precision"]
    measures += ["AIC and BIC"] * ("criteria" in summary.tables)
    measures += ["AUC, prediction error and calibration"] * ("accuracy" in summary.tables)
    return f"The share of fits that converge, and among those: {'; '.join(measures)}."
