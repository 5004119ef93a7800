"""Keeps track of which subjects stay in, and reads the columns that have one value for each subject."""

from collections.abc import Sequence

import numpy as np

from copjm.config.data import DataSettings
from copjm.data.assembly.needs import Needs
from copjm.data.assembly.sources import Sources
from copjm.data.cohort import Factor
from copjm.data.columns.fields import Field
from copjm.data.columns.filters import filter_advice, kind_column
from copjm.data.columns.table import ReadRequest
from copjm.model.arrays import Flags, Floats
from copjm.wording import counted, listed, quoted

_DROP_FOLLOW_UP = "Set `data.missing_follow_up: drop-subjects` to leave them out."
_AS_INTERVALS = "If each row is an interval of follow-up, set `data.start` and `data.stop` in its place."
_ALL_THE_CENSORED = "Every other subject has the event, so leaving them out biases the fit."
_TAKE_IT_OUT = "That is everyone, so take it out of the formulas."
_FEW_LEFT_OUT = 0.02  # of the subjects: too few to be the censored of an ordinary cohort


class Subjects:
    """Holds each subject's follow-up, which `read_follow_up` fills in, and applies the rules that leave some out."""

    def __init__(self, sources: Sources, settings: DataSettings, needs: Needs) -> None:
        self.sources, self.settings, self.needs = sources, settings, needs
        self.problems, self.size = sources.visits.table.request.problems, len(sources.visits.ids)
        self.fitting = needs.fitted is None  # false for new subjects to predict for
        self.kept = np.ones(self.size, dtype=bool)
        self.status = Factor(np.full(self.size, -1), ())
        self.cause = np.zeros(self.size, dtype=np.int64)  # 0 for censoring; without `data.causes`, 1 is the event
        self.entry, self.end = np.full((2, self.size), np.nan)
        self.starts: Floats | None = None  # of each row of the table of intervals

    @property
    def event(self) -> Flags:
        return self.cause > 0

    def leave_out(self, subjects: Flags, reason: str) -> None:
        """Leaves these subjects out. The note reaches the report, so it names each one's first row and no id."""
        subjects = subjects & self.kept
        if subjects.any():
            self.problems.exclude(subjects.sum(), "subject", f"{reason} ({self.sources.first_rows(subjects)})")
            self.kept[subjects] = False

    def constant(self, field: Field, advice: str) -> Floats:
        """Returns each subject's one value, or NaN. A value that changes is reported, with this advice."""
        low, high = field.bounds
        changing = low < high
        if (changing & self.kept).any():
            table, cells = field.home.table, field.home.table.column(field.name)

            def describe(subject: int) -> str:
                own = field.home.subject == subject
                rows = sorted(int((own & (field.values == bound[subject])).argmax()) for bound in (low, high))
                values = ", ".join(f"{quoted(cells.text(row))} in row {table.rows[row]}" for row in rows)
                return f"{field.home.id_at(rows[0])} ({values})"

            examples = listed(np.flatnonzero(changing & self.kept), describe, most=5)
            if field.home is self.sources.subjects and (kind := kind_column(table)):
                advice = filter_advice(table, kind, "subjects_where")
            table.request.problem(f"'{field.name}' changes within a subject: {examples}. {advice}")
        return np.where(changing, np.nan, low)

    def check_listed(self) -> None:
        """Checks that every subject with a visit is in the subject table, if there is one."""
        visits, subjects = self.sources.visits, self.sources.subjects
        if subjects is None:
            return
        unlisted = ~subjects.subjects_in()
        name = subjects.table.request.name
        fault = f"there is no row in {name} for {visits.locate(unlisted[visits.subject])}. Ids are compared as typed."
        remedy = f"If they are censored, add their rows to {name}."
        self._refuse_or_drop(unlisted, visits.table.request, fault, f"with no row in {name}", remedy)
        self.kept[unlisted] = False

    def follow_up(self, field: Field, key: str) -> Floats:
        """Returns each subject's end, status, origin or entry. It is enough that one of the subject's rows has it."""
        advice = f"`data.{key}` must name a column with one value a subject."
        values = self.constant(field, f"{advice} {_AS_INTERVALS}" if key == "end" else advice)
        if partly := np.sum(field.home.subjects_in(field.missing) & ~np.isnan(values)):
            field.request.note(
                f"'{field.name}' is blank in some rows of {counted(partly, 'subject')}, and was taken from the "
                "subject's other rows."
            )
        return values

    def refuse_follow_up(
        self, field: Field, subjects: Flags, fault: str, if_censored: str = "", advice: str = ""
    ) -> None:
        """Applies `missing_follow_up` to these subjects, whose value of the field has this fault.

        `if_censored` is the way out when only the censored have it.
        """
        subjects = subjects & self.kept
        place = field.home.locate(subjects[field.home.subject], subjects)
        message = f"'{field.name}' {fault} for {place}. {advice}".strip()
        self._refuse_or_drop(subjects, field.request, message, f"whose '{field.name}' {fault}", if_censored)

    def _refuse_or_drop(self, subjects: Flags, request: ReadRequest, fault: str, reason: str, if_censored: str) -> None:
        """Applies `missing_follow_up`, unless it would take out the censored and leave only the events."""
        if not subjects.any():
            return
        others = self.kept & ~subjects
        only_events = others.any() and self.event[others].all() and not self.event[subjects].any()
        if self.fitting and only_events and subjects.sum() > max(1, _FEW_LEFT_OUT * self.kept.sum()):
            request.problem(f"{fault} {_ALL_THE_CENSORED} {if_censored}".strip())
        elif self.settings.missing_follow_up == "drop-subjects":
            self.leave_out(subjects, reason)
        elif others.any():
            unsure = f" {if_censored}" if not self.event[subjects].any() else ""
            request.problem(f"{fault} {_DROP_FOLLOW_UP}{unsure}".strip())
        else:
            request.problem(f"{fault} That is everyone: check the columns.")

    def resolve_gaps(
        self, field: Field, gaps: Flags, lacking: Flags, why: str, ways: Sequence[str], hint: str = ""
    ) -> None:
        """Applies `missing_covariates` to the subjects with `gaps` among their rows, and to those `lacking` any value.

        `why` says why the lacking need a value. `ways` lists the choices that keep a subject who only has gaps.
        """
        rule, with_gaps = self.settings.missing_covariates, field.home.subjects_in(gaps)
        if rule != "error":
            self.leave_out(lacking | (with_gaps & (rule == "drop-subjects")), f"with '{field.name}' missing")
        elif (faulty := lacking | with_gaps).any():
            choices = [*ways] if (with_gaps & ~lacking).any() else []
            choices += ["drop-subjects"] if (self.kept & ~faulty).any() else []
            advice = f"Set `data.missing_covariates` to {', or to '.join(choices)}." if choices else _TAKE_IT_OUT
            place = field.home.locate(gaps | (field.missing & lacking[field.home.subject]), faulty)
            why = why if (lacking & ~with_gaps).any() else ""
            field.request.problem(f"'{field.name}' is missing for {place}. {why}{hint}{advice}{field.category_advice}")
