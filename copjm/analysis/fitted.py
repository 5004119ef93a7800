"""Holds a candidate's fit to a real data set, with all that predictions and summaries need, and stores it as JSON."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from copjm.analysis.outline import ObservedDesign
from copjm.config.root import Config
from copjm.data.cohort import Cohort
from copjm.data.formulas.design import Design
from copjm.estimation.candidates import Model, request_in
from copjm.estimation.fit import Fit, MethodResult
from copjm.model.arrays import Floats, end_to_end
from copjm.model.matrices import ModelMatrices
from copjm.model.parameters import Parameter
from copjm.model.paths import CovariateIntervals
from copjm.prediction.next_visit import VisitGaps
from copjm.store.analysis_files import DAMAGED, fit_path, read_fit, write_fit
from copjm.store.files import reading, software_versions
from copjm.store.folder import Folder
from copjm.store.record import as_json, failure_from, fit_from, outcome_of, record_of
from copjm.store.rows import OWN_INFERENCE
from copjm.wording import counted

_GRID_POINTS = 101


@dataclass(frozen=True)
class DataFacts:
    """Describes the data of a fit, and tells them from other data."""

    subjects: int
    visits: int  # the times at which any marker was measured
    events: int
    first_visit: float
    last_visit: float
    last_follow_up: float
    notes: tuple[str, ...]  # what was inferred or left out
    rows_digest: str  # of the ids, times and follow-up, which all candidates share
    values_digest: str  # of this candidate's marker and covariates
    warnings: tuple[str, ...] = ()  # what may have been misread
    first_entry: float | None = None  # None where all enter at 0
    causes: dict[str, int] = field(default_factory=dict)  # each one's events, where they are told apart

    @classmethod
    def of(
        cls, cohort: Cohort, design: Design, matrices: ModelMatrices, model_notes: Iterable[str] = ()
    ) -> "DataFacts":
        visits = matrices.visits(range(len(matrices.markers)))
        times = visits.time if len(visits.time) else np.zeros(1)
        notes, rows = cohort.notes, (cohort.subject, cohort.time, cohort.end, cohort.event, cohort.entry, cohort.cause)
        if ties := visits.events_at_a_visit(matrices.event):
            notes += (
                f"{ties} {'events fall' if ties > 1 else 'event falls'} exactly at a visit. Such a measurement counts "
                "for the marker, and the copula of the visit before it covers the event.",
            )
        return cls(
            subjects=matrices.subjects,
            visits=len(visits.time),
            events=int(matrices.event.sum()),
            first_visit=float(times.min()),
            last_visit=float(times.max()),
            last_follow_up=float(matrices.end.max()),
            first_entry=None if cohort.entry is None else float(cohort.entry.min()),
            notes=(*notes, *model_notes),
            warnings=cohort.warnings,
            rows_digest=_digest(*rows, text="\n".join([*cohort.ids, *cohort.causes])),
            values_digest=_digest(
                *_values(design, matrices),
                text="\n".join(stratum for each in matrices.causes for stratum in each.strata),
            ),
            causes={name: int(cohort.counting(name).event.sum()) for name in cohort.causes},
        )

    def to_json(self) -> dict[str, Any]:
        """Returns the keys that a stored fit has for these facts."""
        data = asdict(self)
        causes = {"causes": own} if (own := data.pop("causes")) else {}
        return {"warnings": data.pop("warnings"), "first_entry": data.pop("first_entry"), **causes, "data": data}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "DataFacts":
        said = {"notes": tuple(content["data"]["notes"]), "warnings": tuple(content["warnings"])}
        return cls(**content["data"] | said, first_entry=content["first_entry"], causes=content.get("causes", {}))

    def restate(self, folder: Folder, name: str, facts: "DataFacts") -> None:
        """Replaces a stored fit's notes and warnings, as when a new key settles a doubt and changes no value."""
        if (facts.notes, facts.warnings) != (self.notes, self.warnings):
            restated = replace(self, notes=facts.notes, warnings=facts.warnings)
            write_fit(folder, name, read_fit(folder, name) | restated.to_json())

    @property
    def late_entry(self) -> bool:
        return self.first_entry is not None

    @property
    def counts(self) -> str:
        events = counted(self.events, "event")
        if self.causes:
            events += f" ({', '.join(f'{name}: {count:,}' for name, count in self.causes.items())})"
        return f"{counted(self.subjects, 'subject')}, {counted(self.visits, 'visit')} and {events}"

    @property
    def times(self) -> Floats:
        """Returns the times at which curves are shown."""
        return np.unique(np.linspace(self.first_visit, self.last_visit, _GRID_POINTS))


@dataclass(frozen=True)
class FittedModel:
    """Holds a joint model's fit to a data set."""

    name: str
    design: Design
    fit: Fit
    facts: DataFacts
    time_columns: tuple[Floats, ...]  # each marker's columns of x that depend on time alone, at `facts.times`
    outline: ObservedDesign | None  # None with several markers, which no study can draw
    gaps: VisitGaps | None  # None where the stored fit has none

    @classmethod
    def of(cls, name: str, design: Design, fit: Fit, cohort: Cohort, facts: DataFacts) -> "FittedModel":
        visit, time_columns = np.zeros(len(facts.times), dtype=np.int64), []
        for marker in design.markers:
            columns = {key: column[visit] for key, column in cohort.of_marker(marker.name).at_visits().items()}
            x = marker.fixed(columns | {design.time: facts.times})[:, list(marker.time_terms)]
            time_columns.append(np.ascontiguousarray(x))  # as a loaded one is, so that both give the same last digit
        outline = None if len(design.markers) > 1 else ObservedDesign.of(design, cohort, fit.spec)
        gaps = VisitGaps.of(cohort.subject, cohort.time, cohort.end)
        return cls(name, design, fit, facts, tuple(time_columns), outline, gaps)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.fit.blocks.parameters

    def save(self, folder: Folder) -> None:
        content = {
            "candidate": self.name,
            "versions": software_versions(),
            **self.facts.to_json(),
            "design": self.design.to_json(),
            "fit": as_json(record_of(self.fit, self.facts.times)),
            "time_columns": np.hstack(self.time_columns).tolist(),
            "outline": self.outline and {key: part for key, part in asdict(self.outline).items() if part is not None},
            "visit_gaps": self.gaps and asdict(self.gaps),
        }
        write_fit(folder, self.name, content)

    @classmethod
    def from_json(cls, name: str, content: dict[str, Any], config: Config) -> "FittedModel":
        design, facts = Design.from_json(content["design"]), DataFacts.from_json(content)
        parts = end_to_end(len(each.time_terms) for each in design.markers)
        columns = _array(content["time_columns"], len(facts.times), parts[-1].stop)
        time_columns = tuple(np.ascontiguousarray(columns[:, part]) for part in parts)
        outline = None if len(design.markers) > 1 else ObservedDesign(**content["outline"])
        fit = fit_from(content["fit"], request_in(config, name), design, facts.subjects)
        kept = content["visit_gaps"]
        gaps = VisitGaps(tuple(kept["gaps"]), tuple(kept["chances"]), kept["never"]) if kept else None
        return cls(name, design, fit, facts, time_columns, outline, gaps)


@dataclass(frozen=True)
class FittedMethod:
    """Holds what a method other than a joint model made of a data set."""

    model: Model
    fit: MethodResult
    facts: DataFacts
    code: str | None = None  # the fingerprint of a user's method

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def design(self) -> Design:
        return self.model.design

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Returns those of the method's parameters that a joint model has too."""
        return tuple(each for each in self.model.reporting(self.fit.names).parameters if each.name in self.fit.names)

    def save(self, folder: Folder) -> None:
        fit = self.fit
        record = outcome_of(fit.failure) | {"names": fit.names, "estimate": fit.estimates, "se": fit.standard_errors}
        record |= {"covariance": fit.covariance, "loglik": fit.loglik, "cautions": fit.cautions}
        record |= {name: list(map(repr, values.tolist())) for name, values in fit.own_inference.items()}  # may be inf
        content = {"candidate": self.name, "versions": software_versions(), "code": self.code, **self.facts.to_json()}
        write_fit(folder, self.name, content | {"design": self.design.to_json(), "fit": as_json(record)})

    @classmethod
    def from_json(cls, name: str, content: dict[str, Any], config: Config) -> "FittedMethod":
        size = len((record := content["fit"])["names"])
        fit = MethodResult(
            names=tuple(map(str, record["names"])),
            estimates=_array(record["estimate"], size),
            standard_errors=_array(record["se"], size),
            failure=failure_from(record),
            covariance=record["covariance"] and _array(record["covariance"], size, size),
            loglik=float(_array(record["loglik"])),
            cautions=tuple(record["cautions"]),
            own_inference={key: _array(record[key], size) for key in OWN_INFERENCE if key in record},
        )
        design, method = Design.from_json(content["design"]), config.candidates[name].method
        model = Model(name, design, request_in(config, name), method=method)
        return cls(model, fit, DataFacts.from_json(content), content["code"])


AnyFit = FittedModel | FittedMethod


def stored_candidates(folder: Folder) -> dict[str, AnyFit]:
    """Reads the stored fits of joint models and methods, in the order of the config."""
    found: dict[str, AnyFit] = {}
    for name, config in folder.candidates.items():
        if (path := fit_path(folder, name)).exists():
            kind = FittedMethod if config.candidates[name].method else FittedModel
            with reading(path, DAMAGED):
                found[name] = kind.from_json(name, read_fit(folder, name), config)
    return found


def stored_models(folder: Folder) -> dict[str, FittedModel]:
    """Reads the stored fits of the joint models alone."""
    return {name: fitted for name, fitted in stored_candidates(folder).items() if isinstance(fitted, FittedModel)}


def _array(stored: Any, *shape: int) -> Floats:
    """Reads JSON's null as NaN, and raises ValueError for another shape."""
    return np.array(stored, dtype=float).reshape(shape)


def _values(design: Design, matrices: ModelMatrices) -> Iterator[np.ndarray | None]:
    """Yields the numbers that each cause's model is fitted to. Stored digests depend on their order."""
    for of_cause, cause in zip(design.causes, matrices.causes, strict=True):
        yield from (array for marker in matrices.markers for array in (marker.y, marker.x))
        yield from (cause.w, cause.stratum, cause.intervals.start if cause.intervals else None)
        spans = cause.intervals or CovariateIntervals.whole(matrices.subjects)
        for of_marker, marker in zip(design.markers, matrices.markers, strict=True):
            if (mean := marker.mean) and of_marker.name in of_cause.formulas.means:
                own = mean.intervals.holding(spans.subject, spans.start, True) if mean.intervals else spans.subject
                yield mean.at(mean.record[own], np.full(len(own), marker.random.last_visit))


def _digest(*arrays: np.ndarray | None, text: str = "") -> str:
    """Hashes single-precision values, since another machine's logarithm may differ in the last digit."""
    digest = hashlib.sha256(text.encode())
    for array in (each for each in arrays if each is not None):
        with np.errstate(over="ignore"):
            digest.update((np.where(np.abs(array) < 1e-12, 0, array)).astype("<f4").tobytes())
    return digest.hexdigest()[:16]
