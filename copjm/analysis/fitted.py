"""A candidate fitted to a real data set, with all that predictions and summaries need, and its JSON file."""

import hashlib
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from copjm.analysis.outline import ObservedDesign
from copjm.config.models import places_of
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.estimation.fit import ChiSquared, Fit, Status
from copjm.model.copulas import FAMILIES, Copula
from copjm.model.intervals import events_at_a_visit
from copjm.model.matrices import Floats, ModelMatrices
from copjm.model.parameters import parameter_names
from copjm.model.spec import ModelSpec
from copjm.model.tau import TauBasis
from copjm.store.files import read_json, reading, slug, write_json
from copjm.store.folder import Folder
from copjm.store.versions import software_versions

_GRID_POINTS = 101
_DAMAGED = "Delete the file and fit again."


@dataclass(frozen=True)
class DataFacts:
    subjects: int
    visits: int
    events: int
    first_visit: float
    last_visit: float
    last_follow_up: float
    notes: tuple[str, ...]  # what was inferred or left out
    rows_digest: str  # of the ids, times and follow-up, which all candidates share
    values_digest: str  # of this candidate's marker and covariates
    warnings: tuple[str, ...] = ()  # what may have been misread

    @classmethod
    def of(cls, cohort: Cohort, matrices: ModelMatrices, model_note: str | None = None) -> "DataFacts":
        times = matrices.time if len(matrices.time) else np.zeros(1)
        notes = cohort.notes
        if ties := events_at_a_visit(matrices):
            notes += (
                f"{ties} {'events fall' if ties > 1 else 'event falls'} exactly at a visit. Such a measurement counts "
                "for the marker, and the copula of the visit before it covers the event.",
            )
        return cls(
            subjects=matrices.subjects,
            visits=len(matrices.time),
            events=int(matrices.event.sum()),
            first_visit=float(times.min()),
            last_visit=float(times.max()),
            last_follow_up=float(matrices.end.max()),
            notes=(*notes, model_note) if model_note else notes,
            warnings=cohort.warnings,
            rows_digest=_digest(
                matrices.subject, matrices.time, matrices.end, matrices.event, text="\n".join(cohort.ids)
            ),
            values_digest=_digest(matrices.y, matrices.x, matrices.w),
        )

    @property
    def times(self) -> Floats:
        """Where curves are shown."""
        return np.unique(np.linspace(self.first_visit, self.last_visit, _GRID_POINTS))


@dataclass(frozen=True)
class FittedModel:
    name: str
    design: Design
    fit: Fit
    facts: DataFacts
    time_columns: Floats  # at `facts.times`, the columns of x that depend on time alone: they make mu(t)
    outline: ObservedDesign

    @classmethod
    def of(cls, name: str, design: Design, fit: Fit, cohort: Cohort, facts: DataFacts) -> "FittedModel":
        times, terms = facts.times, list(design.time_terms)
        visit = np.zeros(len(times), dtype=np.int64)
        columns = {key: column[cohort.subject[visit]] for key, column in cohort.baseline.items()}
        columns |= {key: column[visit] for key, column in cohort.visits.items()} | {design.time: times}
        outline = ObservedDesign.of(design, cohort, fit.spec.cuts)
        # In the order of a loaded one, so that both give the same last digit.
        return cls(name, design, fit, facts, np.ascontiguousarray(design.fixed(columns)[:, terms]), outline)

    def save(self, folder: Folder) -> None:
        content = {
            "candidate": self.name,
            "versions": software_versions(),
            **_facts_to_json(self.facts),
            "design": self.design.to_json(),
            "fit": _fit_to_json(self.fit),
            "time_columns": self.time_columns.tolist(),
            "outline": asdict(self.outline),
        }
        write_json(_path(folder, self.name), content)

    def restate(self, folder: Folder, facts: DataFacts) -> None:
        """Replaces the stored notes and warnings, as when a new key settles a doubt and changes no value."""
        if (facts.notes, facts.warnings) != (self.facts.notes, self.facts.warnings):
            path = _path(folder, self.name)
            write_json(
                path, read_json(path) | _facts_to_json(replace(self.facts, notes=facts.notes, warnings=facts.warnings))
            )

    @classmethod
    def load(cls, folder: Folder, name: str) -> "FittedModel | None":
        path = _path(folder, name)
        if not path.exists():
            return None
        with reading(path, _DAMAGED):
            content = read_json(path, _DAMAGED)
            design = Design.from_json(content["design"])
            said = {"notes": tuple(content["data"]["notes"]), "warnings": tuple(content.get("warnings", ()))}
            facts = DataFacts(**content["data"] | said)
            time_columns = np.array(content["time_columns"], dtype=float).reshape(
                len(facts.times), len(design.time_terms)
            )
            fit, outline = _fit_from_json(content["fit"], design, facts), ObservedDesign(**content["outline"])
            return cls(name, design, fit, facts, time_columns, outline)


def stored_models(folder: Folder) -> dict[str, FittedModel]:
    return {name: fitted for name in folder.candidates if (fitted := FittedModel.load(folder, name))}


def _path(folder: Folder, name: str) -> Path:
    return folder.path / "fits" / f"{slug(name)}.json"


def _digest(*arrays: np.ndarray, text: str = "") -> str:
    """Of single-precision values, since another machine's logarithm may differ in the last digit."""
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        with np.errstate(over="ignore"):
            digest.update((np.where(np.abs(array) < 1e-12, 0, array)).astype("<f4").tobytes())
    return digest.hexdigest()[:16]


def _facts_to_json(facts: DataFacts) -> dict[str, Any]:
    """The warnings stand apart, where a copjm that does not know them passes over them."""
    data = asdict(facts)
    return {"warnings": data.pop("warnings"), "data": data}


def _fit_to_json(fit: Fit) -> dict[str, Any]:
    spec = fit.spec
    return {
        "status": fit.status.value,
        "reason": fit.reason,
        "cautions": fit.cautions,
        "family": spec.copula.name,
        "df": spec.copula.df,
        "cuts": spec.cuts,
        "knots": spec.tau.knots,
        "degree": spec.tau.degree,
        "loglik": _with_nulls(fit.loglik),
        "theta": _with_nulls(fit.theta),
        "covariance": _with_nulls(fit.covariance),
        "nodes": fit.nodes,
        "passes": fit.passes,
        "penalty": fit.penalty,
        "tau_df": None if fit.tau_df is None else _with_nulls(fit.tau_df),
        "tests": {name: test._asdict() for name, test in fit.tests.items()},
    }


def _fit_from_json(stored: dict[str, Any], design: Design, facts: DataFacts) -> Fit:
    copula = Copula(FAMILIES[stored["family"]].name, stored["df"])
    spec = ModelSpec(tuple(stored["cuts"]), copula, TauBasis(tuple(stored["knots"]), stored["degree"]))
    index = places_of(design, spec)
    return Fit(
        spec=spec,
        index=index,
        names=parameter_names(design.x_names, design.w_names, index),
        subjects=facts.subjects,
        status=Status(stored["status"]),
        reason=str(stored["reason"]),
        theta=np.array(stored["theta"], dtype=float).reshape(index.size),
        covariance=np.array(stored["covariance"], dtype=float).reshape(index.size, index.size),
        loglik=float(np.array(stored["loglik"], dtype=float)),
        nodes=tuple(stored["nodes"]),
        passes=stored["passes"],
        penalty=stored["penalty"],
        tau_df=stored["tau_df"],
        cautions=tuple(stored["cautions"]),
        tests={name: ChiSquared(**test) for name, test in stored["tests"].items()},
    )


def _with_nulls(values: Floats | float) -> Any:
    """JSON has no NaN."""
    return np.where(np.isfinite(values), np.asarray(values, dtype=object), None).tolist()  # type: ignore[call-overload]
