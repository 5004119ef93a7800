"""The command that finds a study's number of subjects."""

from typing import Annotated

from typer import Option

from copjm.cli import options
from copjm.cli.console import say
from copjm.cli.progress import progress

_NOT_PRINTED = ["reason", "tested", "target"]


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
    from copjm.api.planning import question_of, sizes_of
    from copjm.api.studies import scope_of
    from copjm.config.vary import read_level
    from copjm.report.publishing import printed_frame
    from copjm.report.summary import CELL

    question = question_of(parameter, test, target, cause, mcse, max_subjects)
    scope, workers = scope_of(scenario, case, copula, vary=vary), workers_of(jobs, progress)
    table, folder = sizes_of(config, out, question, scope, candidate, workers, methods, redo, overwrite)
    shown = table if table_format is options.Format.csv else table.drop(columns=[*_NOT_PRINTED, *["true"] * bool(test)])
    print(printed_frame(shown, table_format.value), end="", flush=True)
    cell = table.columns[: table.columns.get_loc("candidate")]
    for _, row in table[table["reason"] != ""].iterrows():
        place = "/".join(str(row[name]) if name in CELL else f"{name}={read_level(str(row[name]))}" for name in cell)
        say(f"Warning: {row['candidate']} in {place}: {row['reason']}")
    say(
        f"These are the subjects for a power of {target:g} against {question.tested}, at the 5% level, with 95% Monte "
        f"Carlo intervals. Wrote {folder / 'tables'}."
    )


COMMANDS = (power,)
