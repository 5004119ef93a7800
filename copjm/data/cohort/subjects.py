"""Keeps track of which subjects stay in, and reads the columns that have one value for each subject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from copjm.config.data import DataSettings
from copjm.data.cohort.sources import Sources
from copjm.data.columns.fields import Field
from copjm.data.columns.filters import filter_advice, kind_column
from copjm.data.columns.table import Problems, ReadRequest
from copjm.model.arrays import Flags, Floats, Integers
from copjm.wording import counted, listed, printable, quoted

_DROP_FOLLOW_UP = "Set `data.missing_follow_up: drop-subjects` to leave them out."
_AS_INTERVALS = "If each row is an interval of follow-up, set `data.start` and `data.stop` in its place."
_ALL_THE_CENSORED = "Every other subject has the event, so leaving them out biases the fit."
_TAKE_IT_OUT = "That is everyone, so take it out of the formulas."
_FEW_LEFT_OUT = 0.02  # of the subjects: too few to be the censored of an ordinary cohort


@dataclass(frozen=True)
class Subjects:
    """Knows which subjects are still kept, and applies the rules that leave some out."""

    sources: Sources
    settings: DataSettings
    problems: Problems
    kept: Flags  # updated in place
    event: Flags  # set once the status is read
    fitting: bool  # false for new subjects to predict for

    @property
    def size(self) -> int:
        return len(self.kept)

    def among(self, subject: Integers) -> Flags:
        """Flags the subjects who occur among these positions."""
        return np.bincount(subject, minlength=self.size) > 0

    def leave_out(self, subjects: Flags, reason: str) -> None:
        """Leaves these subjects out. The note reaches the report, so it names each one's first row and no id."""
        subjects = subjects & self.kept
        if subjects.any():
            self.problems.exclude(subjects.sum(), "subject", f"{reason} ({self.sources.first_rows(subjects)})")
            self.kept[subjects] = False

    def constant(self, field: Field, advice: str) -> Floats:
        """Returns each subject's one value, or NaN. A value that changes is reported, with this advice."""
        low, high = field.bounds(self.size)
        changing = low < high
        if (changing & self.kept).any():
            table, cells = field.home.table, field.home.table.column(field.name)

            def describe(subject: int) -> str:
                own = field.home.subject == subject
                rows = sorted(int((own & (field.values == bound[subject])).argmax()) for bound in (low, high))
                values = ", ".join(f"{quoted(cells.text(row))} in row {table.rows[row]}" for row in rows)
                return f"id {printable(self.sources.ids[subject])} ({values})"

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
        unlisted = ~self.among(subjects.subject)
        name = subjects.table.request.name
        fault = (
            f"there is no row in {name} for {self.sources.name_ids(unlisted)} "
            f"({visits.table.at(unlisted[visits.subject])}). Ids are compared as typed."
        )
        remedy = f"If they are censored, add their rows to {name}."
        self._refuse_or_drop(unlisted, visits.table.request, fault, f"with no row in {name}", remedy)
        self.kept[unlisted] = False

    def follow_up(self, field: Field, key: str) -> Floats:
        """Returns each subject's end, status, origin or entry. It is enough that one of the subject's rows has it."""
        advice = f"`data.{key}` must name a column with one value a subject."
        values = self.constant(field, f"{advice} {_AS_INTERVALS}" if key == "end" else advice)
        partly = np.unique(field.home.subject[field.missing & ~np.isnan(values)[field.home.subject]])
        if len(partly):
            field.request.note(
                f"'{field.name}' is blank in some rows of {counted(len(partly), 'subject')}, and was taken from the "
                "subject's other rows."
            )
        return values

    def require(self, field: Field, if_censored: str) -> None:
        """Checks that every subject has a value. `if_censored` is the way out when only the censored lack one."""
        self.refuse_follow_up(field, field.lacking(self.size), "is missing", if_censored)

    def refuse_follow_up(
        self, field: Field, subjects: Flags, fault: str, if_censored: str = "", advice: str = ""
    ) -> None:
        """Applies `missing_follow_up` to these subjects, whose value of the field has this fault."""
        subjects = subjects & self.kept
        message = (
            f"'{field.name}' {fault} for {self.locate(field, subjects[field.home.subject], subjects)}. {advice}".strip()
        )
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
        rule, with_gaps = self.settings.missing_covariates, self.among(field.home.subject[gaps])
        if rule != "error":
            self.leave_out(lacking | (with_gaps & (rule == "drop-subjects")), f"with '{field.name}' missing")
        elif (faulty := lacking | with_gaps).any():
            choices = [*ways] if (with_gaps & ~lacking).any() else []
            choices += ["drop-subjects"] if (self.kept & ~faulty).any() else []
            advice = f"Set `data.missing_covariates` to {', or to '.join(choices)}." if choices else _TAKE_IT_OUT
            place = self.locate(field, gaps | (field.missing & lacking[field.home.subject]), faulty)
            why = why if (lacking & ~with_gaps).any() else ""
            field.request.problem(f"'{field.name}' is missing for {place}. {why}{hint}{advice}{field.category_advice}")

    def locate(self, field: Field, rows: Flags, subjects: Flags | None = None) -> str:
        """Locates rows for an error, as in `ids 4, 9 (rows 12, 31)`. Notes and warnings are stored, and name no id."""
        ids = self.sources.name_ids(field.home.subject[rows] if subjects is None else subjects)
        return f"{ids} ({field.home.table.at(rows)})" if rows.any() else ids
