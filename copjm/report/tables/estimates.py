"""The estimates of each candidate for a real data set: side by side, and in full."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd

from copjm.analysis.fitted import AnyFit, FittedMethod, FittedModel
from copjm.config.root import Config
from copjm.model.parameters import OF_A_MARKER, Parameter, Role
from copjm.report.grouping import CauseKey, effect_names, markers_of, responses_of, short_name, titled
from copjm.report.summary import Summary
from copjm.report.tables import Column, Content, Heading, Note, Row, Symbol, Table, Topic, stub_columns
from copjm.report.tables.notes import hazard_ratio_notes, standard_errors_note
from copjm.report.tables.numbers import MISSING, fixed, interval, measured, p_value, scale_of, short
from copjm.report.tables.symbols import SUBMODELS, baseline_legend, shared_legend, symbols_of

_STRAIGHT_LINE = 2  # terms in time alone; more of them make a curve, whose coefficients mean little one by one
_SECTIONS = SUBMODELS | {Role.BASELINE: "Baseline hazard", Role.TAU: "Spline of tau"}
_OF_A_CAUSE = _SECTIONS | {Role.COVARIATE: "Covariates", Role.ASSOCIATION: "Association"}
_CRITERIA = {"Loglik": "loglik", "AIC": "aic", "BIC": "bic"}


def comparison(summary: Summary, models: list[AnyFit]) -> Topic:
    frame, symbols = summary["coefficients"], _symbols(models)
    criteria = summary["criteria"].set_index("candidate")
    names = list(frame["candidate"].unique())
    rows: list[Row | Heading] = []
    causes = summary.config.causes
    others = _others(models)
    for headings, parameters in _sections(list(symbols), causes, others):
        rows += headings
        for parameter in parameters:
            own = frame[frame["parameter"] == parameter.name].set_index("candidate").reindex(names)
            scale = scale_of(own["se"])
            values = own[["estimate", "se"]].to_numpy().ravel()
            rows.append((*_stub(parameter, symbols), *(measured(value, scale) for value in values)))
    joint = [fitted for fitted in models if isinstance(fitted, FittedModel)]
    criteria = criteria.loc[[fitted.name for fitted in joint]].reindex(names)
    fit = {"df": [short(criteria.loc[name, "parameters"], 4) for name in names]}
    fit |= {label: [fixed(criteria.loc[name, column], 2) for name in names] for label, column in _CRITERIA.items()}
    if joint:
        rows.append(Heading("Fit", major=bool(causes)))
        rows += [("", label, *(cell for each in values for cell in (each, MISSING))) for label, values in fit.items()]
    columns = [*stub_columns("", ""), *(Column(label, name) for name in names for label in ("Est.", "SE"))]
    notes: list[Note] = [
        shared_legend({fitted.name: effect_names(fitted.design) for fitted in models}, symbols),
        "df counts the parameters (the effective ones, under a penalty or prior). Lower AIC and BIC are better. "
        * bool(joint)
        + standard_errors_note(summary.config),
    ]
    notes += _ratio_notes(summary, models) + [note for fitted in joint for note in baseline_penalty_notes(fitted)]
    if _curve_terms(models):
        notes.append("The terms of the marker's mean curve in time, mu(t), are left out.")
    if len({responses_of(fitted.design) for fitted in models}) > 1:
        notes.append("The candidates model different markers or scales, so their criteria cannot be compared.")
    return Topic("criteria", "Candidates side by side", [Table("", columns, rows, stubs=2)], notes)


def coefficients(summary: Summary, models: list[AnyFit]) -> Topic:
    symbols = _symbols(models)
    shown = dict.fromkeys(_curve_terms(models), "") | symbols
    notes: list[Note] = [
        f"{wald_note(summary.config)} Baseline rates and the coefficients of splines are in coefficients.csv."
    ]
    frames, tables = dict(iter(summary["coefficients"].groupby("candidate"))), []
    for fitted in models:
        baselines: dict[Parameter, Content] = {}
        for own in fitted.fit.causes if isinstance(fitted, FittedModel) else ():
            hazard = summary.folder.candidates[fitted.name].model_of(fitted.name, own.name).hazard
            if hazard.form == "weibull":  # its two parameters can be read one by one
                block = own.fit.blocks.part(Role.BASELINE, own.position)
                baselines |= {each: short_name(each) for each in block.parameters}
                notes += baseline_legend(hazard)
        tables += estimate_tables(fitted, frames[fitted.name], shown | baselines)
    return Topic("coefficients", "Estimates", tables, [*dict.fromkeys(notes), *_ratio_notes(summary, models)])


def baseline_penalty_notes(fitted: FittedModel) -> list[Note]:
    return [
        f"The penalised baseline hazard of {CauseKey(fitted.name, each.name).label} has {df:.2f} effective df, "
        f"at a weight of {weight:.3g}."
        for each in fitted.fit.causes
        if (df := each.details.baseline_df) is not None and (weight := each.details.baseline_penalty) is not None
    ]


def _ratio_notes(summary: Summary, models: list[AnyFit]) -> list[Note]:
    return hazard_ratio_notes({fitted.name: summary.folder.candidates[fitted.name] for fitted in models})


def wald_note(config: Config) -> str:
    return (
        "Intervals and p-values are Wald ones, unless your method gives its own. A variance or SD has its interval on "
        f"the log scale, and no test against 0. {standard_errors_note(config)}"
    )


def estimate_tables(fitted: AnyFit, frame: pd.DataFrame, shown: Mapping[Parameter, Content]) -> list[Table]:
    """Returns one candidate's estimates and hazard ratios, for the parameters that are `shown`, under their symbols."""
    name, records = fitted.name, {row.parameter: row for row in frame.itertuples()}
    estimates: list[Row | Heading] = []
    ratios: list[Row | Heading] = []
    for headings, parameters in _sections(
        [each for each in shown if each.name in records], list(fitted.facts.causes), _others([fitted])
    ):
        estimates += headings
        ratios += [each for each in headings if each.major and parameters[0].cause]
        for each in parameters:
            row, stub = records[each.name], _stub(each, shown)
            values = measured(row.estimate, row.se), measured(row.se, row.se), interval(row.lower, row.upper, row.se)
            estimates.append((*stub, *values, p_value(row.p)))
            if not math.isnan(row.hazard_ratio):
                scale = row.hazard_ratio * min(row.se, 1)
                ratios.append((*stub, measured(row.hazard_ratio, scale), interval(row.hr_lower, row.hr_upper, scale)))
    stubs, of_ratios = stub_columns("", ""), f"{name}, hazard ratios"
    tables = [
        Table(name, [*stubs, *map(Column, ("Est.", "SE", "95% interval", "p"))], estimates, stubs=2),
        Table(of_ratios, [*stubs, Column("Hazard ratio"), Column("95% interval")], ratios, stubs=2),
    ]
    return [table for table in tables if table.rows]


def _others(fits: Sequence[AnyFit]) -> list[Parameter]:
    """Returns what users' methods report under names of their own, or of a kind that gets no symbol."""
    plain = {each.name for fitted in fits for each in symbols_of(fitted.parameters)}
    names = (name for fitted in fits if isinstance(fitted, FittedMethod) for name in fitted.fit.names)
    return [Parameter(name, Role.MARKER, name) for name in dict.fromkeys(names) if name not in plain]


def _symbols(models: list[AnyFit]) -> dict[Parameter, Symbol]:
    curve = _curve_terms(models)
    return symbols_of(each for fitted in models for each in fitted.parameters if each not in curve)


def _curve_terms(models: list[AnyFit]) -> list[Parameter]:
    """Returns the coefficients of the terms in time alone, of each marker whose mean is a curve."""
    found = []
    for fitted in models:
        for name, marker in markers_of(fitted.design).items():
            terms = [marker.x_names[k] for k in marker.time_terms] if len(marker.time_terms) > _STRAIGHT_LINE else []
            own = (each for each in fitted.parameters if each.role is Role.MARKER and each.marker == name)
            found += [each for each in own if each.term in terms]
    return found


def _stub(parameter: Parameter, shown: Mapping[Parameter, Content]) -> tuple[Content, str]:
    """Returns a row's symbol or name, and its term. An association's symbol needs its marker beside it."""
    symbol = shown.get(parameter, "")
    return symbol, parameter.marker if parameter.role is Role.ASSOCIATION and isinstance(
        symbol, Symbol
    ) else parameter.term


def _sections(
    parameters: list[Parameter], causes: Sequence[str], others: list[Parameter]
) -> list[tuple[list[Heading], list[Parameter]]]:
    """Groups the parameters under headings. With causes, the markers' come first, and then a block for each cause."""
    blocks = _by_role([each for each in parameters if not each.cause], _SECTIONS)
    if causes and any(each.marker for each in parameters):
        blocks[0][0].insert(0, Heading("Markers", major=True))
    elif causes:
        blocks = [([Heading("Marker", major=True)], [each for each in parameters if not each.cause])]
    for cause in causes:
        if own := _by_role([each for each in parameters if each.cause == cause], _OF_A_CAUSE):
            own[0][0].insert(0, Heading(titled("", cause), major=True))
        blocks += own
    return [block for block in [*blocks, ([Heading("Other", major=bool(causes))], others)] if block[1]]


def _by_role(parameters: list[Parameter], titles: Mapping[Role, str]) -> list[tuple[list[Heading], list[Parameter]]]:
    """Groups the parameters by their roles' titles, after a section for each of several markers."""
    markers = [each.marker for each in parameters if each.marker and each.role is Role.ERROR]
    sections: dict[str, list[Parameter]] = {titled("", marker=name): [] for name in markers}
    for each in parameters:
        title = titled("", marker=each.marker) if each.role in OF_A_MARKER else ""
        sections.setdefault(title or titles.get(each.role, "Shared"), []).append(each)
    return [([Heading(title)], members) for title, members in sections.items()]
