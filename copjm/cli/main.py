"""The `copjm` command."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

from copjm.cli.console import failure_of_output, reporting_errors
from copjm.cli.predicting import predict
from copjm.cli.preparing import check, init, power, select
from copjm.cli.reporting import status, summarize
from copjm.cli.running import export, fit, import_, merge, run, simulate, submit
from copjm.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
)
for command in (
    init,
    check,
    select,
    run,
    fit,
    simulate,
    export,
    import_,
    summarize,
    status,
    power,
    predict,
    submit,
    merge,
):
    app.command(command.__name__.rstrip("_"))(reporting_errors(command))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"copjm {__version__}", flush=True)
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Joint models of markers and a time to event, linked by random effects and a time-varying copula.

    \b
    Example:
      copjm init study
      copjm run study.yaml
    """


def main() -> None:
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # idle BLAS threads would count against a login node's limits
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # looking for them reads every package's metadata
    if isinstance(getattr(sys.stdout, "buffer", None), io.RawIOBase):
        # Under PYTHONUNBUFFERED, Python drops the rest of a write that a full disk cuts short, and raises nothing.
        sys.stdout = open(sys.stdout.fileno(), "w", buffering=1, encoding=sys.stdout.encoding, closefd=False)  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # for a terminal that has no Greek
    # By default, collections take a fifth of the time that the libraries need to load. So the first comes after that.
    gc.set_threshold(1_000_000)
    gc.callbacks.append(lambda _phase, _counts: gc.set_threshold(100_000))
    try:
        app(prog_name="copjm")
    except OSError as error:  # from the help or the version; a command reports its own
        sys.exit(failure_of_output(error))
    finally:
        gc.freeze()  # and there is no need to search them for garbage on the way out
