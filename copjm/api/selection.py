"""Chooses basis sizes, hazard pieces, the association and the copula by AIC or BIC."""

import logging
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pandas as pd

from copjm.analysis.selection import LEADERS, SearchedModel, models_to_search, search
from copjm.api.arguments import ConfigLike, PathLike, config_in, folder_for, seen_from, workers_of
from copjm.config.model import HazardSettings, ModelSettings
from copjm.config.root import Config
from copjm.config.writing import dump_config
from copjm.data.loading import load_cohort
from copjm.errors import ConfigError, FitError
from copjm.parallel import Workers
from copjm.report.formats.printing import to_csv
from copjm.report.measures.criteria import TIE
from copjm.store.folder import picks_subjects_by_id, readers_of_data
from copjm.store.permissions import ANYONE

_log = logging.getLogger(__name__)

_CLOSE = 2.0  # the usual gap in AIC or BIC below which the data hardly prefer either model
_PRINTED = (
    *("rank", "mean_basis", "hazard", "pieces", "association", "family", "rotation", "df", "tau_basis"),
    *("parameters", "loglik", "aic", "bic", "delta"),
)
_USUAL = {"hazard": "piecewise", "association": "random", "rotation": 0}
_OPTIMISTIC = "P-values and intervals from the selected model are optimistic, since the same data chose it."


@dataclass(frozen=True)
class Selection:
    """Holds the outcome of `copjm.select`."""

    criterion: str
    ranking: pd.DataFrame = field(repr=False)  # every model, the best first and those that failed last
    failed: int
    config: Path  # the winner, ready for `copjm.run`
    notes: tuple[str, ...] = field(repr=False)  # what a reader must know before trusting the choice


def select(
    config: ConfigLike,
    out: PathLike | None = None,
    *,
    criterion: Literal["aic", "bic"] | None = None,
    jobs: int | None = None,
) -> Selection:
    """Searches the config's `select` block, and writes `selection.csv` and `selected.yaml` into `out`."""
    return selection_of(config, out, criterion, workers_of(jobs))


def selection_of(source: ConfigLike, out: PathLike | None, criterion: str | None, workers: Workers) -> Selection:
    results = folder_for(source, out)
    config, folder = config_in(results, source), results.path
    if config.data is None:
        raise ConfigError(
            f"{config.locate('simulation')}: selection needs a data set. In a study, list the models as candidates "
            "and compare them in criteria.csv."
        )
    if (criterion := criterion or config.select.criterion) not in ("aic", "bic"):
        raise ConfigError(f"The criterion must be aic or bic, not {criterion!r}.")
    winner = folder / "selected.yaml"
    if isinstance(source, str | os.PathLike) and os.path.realpath(source) == os.path.realpath(winner):
        raise ConfigError(f"The winner would replace {source} itself. Choose another folder with --out.")
    results.files.refuse_clashes([winner, folder / "selection.csv"])
    models, notes = models_to_search(config)
    cohort = load_cohort(config.data, list(dict.fromkeys(model.base.formulas for model in models)))
    for note in cohort.notes:
        _log.info("%s", note)
    for warning in cohort.warnings:
        _log.warning("%s", warning)

    # It is opened first, so that an unwritable folder costs no search.
    with results.files.replacing(folder / "selection.csv") as file:
        ranked = search(config, cohort, models, criterion, workers)
        ranking = _ranking(ranked, criterion)
        failures = Counter(model.record["reason"] for model in ranked if not model.converged)
        if not ranked[0].converged:
            raise FitError(f"None of the {len(ranked):,} fits converged. Most often: {failures.most_common(1)[0][0]}")
        file.write(to_csv(ranking).encode())
    about = f"The best of {len(ranked):,} models by {criterion.upper()}. {_OPTIMISTIC}"
    readers = readers_of_data(config) if picks_subjects_by_id(config) else ANYONE
    results.files.write_text(winner, dump_config(_winner(config, ranked[0], folder), {(): about}), readers)
    notes += dict.fromkeys(note for model in ranked for note in model.notes)
    if failures:
        reason, count = failures.most_common(1)[0]
        notes.append(f"{failures.total():,} of {len(ranked):,} fits failed and are not ranked. For {count:,}: {reason}")
    return Selection(criterion, ranking, failures.total(), winner, (*notes, *_cautions(ranking, criterion)))


def _ranking(ranked: list[SearchedModel], criterion: str) -> pd.DataFrame:
    rows = [
        {
            "rank": place if model.converged else None,
            "mean_basis": model.base.mean_basis,
            "pieces": _pieces(model.base.settings.hazard),
            "family": model.candidate.family,
            "df": model.candidate.df,
            "tau_basis": model.candidate.tau and model.candidate.tau.basis,
            **{name: model.record.get(name) for name in ("parameters", "loglik", "aic", "bic")},
            "delta": model.record[criterion] - ranked[0].record[criterion] if model.converged else None,
            "refitted": model.refitted,
            **{name: model.record[name] for name in ("status", "reason")},
            "hazard": model.base.settings.hazard.form,
            "association": _association(model.base.settings),
            "rotation": model.candidate.rotation,
        }
        for place, model in zip(_places(ranked), ranked, strict=True)
    ]
    counts = dict.fromkeys(("rank", "mean_basis", "pieces", "tau_basis"), "Int64")
    effective = any((model.record.get("parameters") or 0) % 1 or model.base.settings.hazard.penalty for model in ranked)
    return pd.DataFrame(rows).astype(counts | {"df": "float", "parameters": "float" if effective else "Int64"})


def _places(ranked: list[SearchedModel]) -> Iterator[int]:
    """Models that agree in both criteria, as two ways of writing one model do, share a rank."""
    rank, first = 0, ranked[0].record
    for place, model in enumerate(ranked, start=1):
        if not (rank and model.converged and all(abs(model.record[key] - first[key]) <= TIE for key in ("aic", "bic"))):
            rank, first = place, model.record
        yield rank


def _association(settings: ModelSettings) -> str:
    """Names what of the markers enters the hazard, once for those that are alike."""
    return "; ".join(dict.fromkeys(" + ".join(each.association) or "none" for each in settings.markers))


def _pieces(hazard: HazardSettings) -> int | None:
    return len(hazard.request().with_knots().parameters) if hazard.form == "piecewise" else None


def leaders_of(ranking: pd.DataFrame) -> pd.DataFrame:
    """Returns the top of the ranking as it is printed, without the columns that say nothing."""
    usual = [name for name, value in _USUAL.items() if (ranking[name] == value).all()]
    leaders = ranking.loc[ranking["rank"].notna(), list(_PRINTED)].head(LEADERS)
    return leaders.drop(columns=usual).dropna(axis="columns", how="all")


def _cautions(ranking: pd.DataFrame, criterion: str) -> Iterator[str]:
    best = ranking.iloc[0]
    if close := int((ranking["delta"] < _CLOSE).sum()) - 1:
        yield f"The data hardly tell the winner from the next {close:,}, within {_CLOSE:g} of its {criterion.upper()}."
    for key in ("mean_basis", "pieces", "tau_basis"):
        if ranking[key].nunique() > 1 and pd.notna(best[key]) and best[key] == ranking[key].max():
            yield f"The winner's {key}, {best[key]}, is the largest value searched. A larger one may do better."
    if pd.notna(best["df"]) and ranking["df"].nunique() > 1:
        yield "The t copula's df was searched but is not counted as a parameter, which favours it over other families."
    yield _OPTIMISTIC


def _winner(config: Config, best: SearchedModel, folder: Path) -> Config:
    assert config.data is not None
    paths = {key: seen_from(folder, path) for key in ("file", "subjects") if (path := getattr(config.data, key))}
    return Config(
        data=config.data.model_copy(update=paths),
        model=best.base.settings,
        candidates={"selected": best.candidate},
        prediction=config.prediction,
        fit=config.fit,
    )
