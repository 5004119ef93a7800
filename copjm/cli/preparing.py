"""The commands that set up an analysis or plan a study."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from copjm.cli import options
from copjm.cli.console import duration, print_frame, progress, say

_NOT_PRINTED = ["reason", "tested", "target"]


class Criterion(StrEnum):
    aic = "aic"
    bic = "bic"


def init(
    name: Annotated[str, Argument(metavar="NAME", help="study, pbc, cdisc, schema, a data file or a results folder.")],
    candidate: Annotated[str | None, Option(metavar="NAME", help="The fit to use, if the folder has several.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="The file to write.  [default: named after NAME]")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace that file if it is there.")] = False,
    subjects: Annotated[
        Path | None, Option(metavar="FILE", help="With a data file: a second table, with a row a subject.")
    ] = None,
) -> None:
    """Write a commented config to start from.

    \b
    study      a small simulation study
    pbc        the paper's analysis of the PBC data, with the data
    cdisc      an analysis of a pair of CDISC tables, with the tables
    FILE       an analysis of your own table, with its columns guessed
    OUT        a study whose truth is the model fitted in this results folder
    schema     the config's JSON Schema, for editors

    \b
    Example:
      copjm init trial.csv
      copjm init adlb.xpt --subjects adtte.xpt
      copjm init results/pbc --candidate PGJM
    """
    from copjm.api.first_config import write_start

    written = write_start(name, candidate, out, overwrite, subjects)
    following = "" if name == "schema" else f" Read it, then: copjm check {shlex.quote(str(written[0]))}"
    say(f"Wrote {' and '.join(map(str, written))}.{following}")


def check(config: options.ConfigFile, methods: options.Methods = None) -> None:
    """Validate a config, and describe its data or study.

    \b
    Example:
      copjm check pbc.yaml
    """
    from copjm.api.arguments import config_of
    from copjm.api.description import describe
    from copjm.report.formats.printing import printed_frame

    found = describe(config_of(config), methods)
    print("\n".join(found.sentences))
    if found.seconds is not None:
        print(f"The fits take roughly {duration(found.seconds)} on one core.")
    print(f"\n{printed_frame(found.table, 'text')}" if len(found.table) else "", end="", flush=True)
    for warning in found.warnings:
        say(f"Warning: {warning}")


def select(
    config: options.ConfigFile,
    out: options.Out = None,
    jobs: options.Jobs = None,
    criterion: Annotated[Criterion | None, Option(help="In place of the config's, which defaults to aic.")] = None,
    table_format: options.TableFormat = options.Format.text,
) -> None:
    """Search basis sizes, hazard pieces, associations and copulas by AIC or BIC.

    The config's `select` block lists the choices. A longitudinal formula with no bs() or ns() in time is kept as
    written. OUT/selection.csv gets the whole ranking, and OUT/selected.yaml the winner, whose p-values are optimistic.

    \b
    Example:
      copjm select pbc.yaml --criterion bic
    """
    from copjm.api.arguments import workers_of
    from copjm.api.selection import leaders_of, selection_of

    found = selection_of(config, out, criterion and criterion.value, workers_of(jobs, progress))
    shown = found.ranking if table_format is options.Format.csv else leaders_of(found.ranking)
    print_frame(shown, table_format)
    for note in found.notes:
        say(note)
    say(f"Wrote all {len(found.ranking):,} models to {found.config.with_name('selection.csv')}.")
    say(f"To fit the winner: copjm run {shlex.quote(str(found.config))}")


def power(
    config: options.ConfigFile,
    parameter: Annotated[str | None, Option(metavar="NAME", help="Test this parameter against 0.")] = None,
    test: Annotated[str | None, Option(metavar="NAME", help="Or test tau(t) = 0: lr, wald or score.")] = None,
    target: Annotated[float, Option(metavar="POWER", help="The wanted power, at the 5% level.")] = 0.8,
    cause: Annotated[str | None, Option(metavar="NAME", help="With --test: this cause's tau alone.")] = None,
    mcse: Annotated[float, Option(metavar="ERROR", help="The Monte Carlo error of the power at the answer.")] = 0.007,
    max_subjects: Annotated[int, Option(metavar="N", help="The largest size to try.")] = 10_000,
    candidate: Annotated[list[str] | None, Option(metavar="NAME", help="Only this candidate. Repeatable.")] = None,
    scenario: options.Scenarios = None,
    case: options.Cases = None,
    copula: options.Copulas = None,
    vary: options.Levels = None,
    methods: options.Methods = None,
    redo: options.Redo = None,
    out: options.Out = None,
    jobs: options.Jobs = None,
    overwrite: options.Overwrite = False,
    table_format: options.TableFormat = options.Format.text,
) -> None:
    """Find the number of subjects that gives a test a wanted power.

    It searches by simulation, for each cell and candidate, and keeps its fits in OUT/power/. After an interruption
    the same command carries on.

    \b
    Example:
      copjm power study.yaml --parameter surv.treated --target 0.8
    """
    from copjm.api.arguments import workers_of
    from copjm.api.studies import question_of, scope_of, sizes_of
    from copjm.config.study.vary import read_level
    from copjm.report.summary import CELL

    question = question_of(parameter, test, target, cause, mcse, max_subjects)
    scope, workers = scope_of(scenario, case, copula, vary=vary), workers_of(jobs, progress)
    table, folder = sizes_of(config, out, question, scope, candidate, workers, methods, redo, overwrite)
    shown = table if table_format is options.Format.csv else table.drop(columns=[*_NOT_PRINTED, *["true"] * bool(test)])
    print_frame(shown, table_format)
    cell = table.columns[: table.columns.get_loc("candidate")]
    for _, row in table[table["reason"] != ""].iterrows():
        place = "/".join(str(row[name]) if name in CELL else f"{name}={read_level(str(row[name]))}" for name in cell)
        say(f"Warning: {row['candidate']} in {place}: {row['reason']}")
    say(
        f"These are the subjects for a power of {target:g} against {question.tested}, at the 5% level, with 95% Monte "
        f"Carlo intervals. Wrote {folder / 'tables'}."
    )
