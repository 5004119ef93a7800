"""The command that predicts for new subjects."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from copjm.cli import options
from copjm.cli.console import print_frame, progress, say
from copjm.errors import ConfigError

_log = logging.getLogger(__name__)


class Show(StrEnum):
    survival = "survival"
    incidence = "incidence"
    event_time = "event-time"
    marker = "marker"


class Method(StrEnum):
    first_order = "first-order"
    exact = "exact"


def predict(
    results: options.Results,
    data: Annotated[Path, Option(metavar="FILE", help="The subjects' visits, with the columns of the fitted data.")],
    landmark: Annotated[
        list[str] | None, Option(metavar="T", help="The time to predict from; several as 1,2,5.  [default: last visit]")
    ] = None,
    horizon: Annotated[
        list[str] | None, Option(metavar="U", help="The time to survive to; several as 6,8.  [default: a whole curve]")
    ] = None,
    window: Annotated[
        list[str] | None, Option(metavar="W", help="In place of a horizon: this long after the landmark.")
    ] = None,
    show: Annotated[
        Show, Option(help="Survival, each cause's incidence, expected and median event time, or the marker's path.")
    ] = Show.survival,
    until: Annotated[
        float | None,
        Option(metavar="U", help="Where the curve behind event times ends, or inf.  [default: longest follow-up]"),
    ] = None,
    subjects: Annotated[Path | None, Option(metavar="FILE", help="A second table, with a row a subject.")] = None,
    ids: Annotated[list[str] | None, Option("--id", metavar="ID", help="Only this subject. Repeatable.")] = None,
    candidate: Annotated[list[str] | None, Option(metavar="NAME", help="Only this candidate. Repeatable.")] = None,
    method: Annotated[
        Method | None, Option(help="Integrated over the random effects, or at their mode.  [default: the config's]")
    ] = None,
    next_visit: Annotated[
        str | None,
        Option(metavar="WHEN", help="When a copula ends: expected, a planned gap, or never.  [default: the config's]"),
    ] = None,
    draws: Annotated[int, Option(metavar="N", min=0, max=100_000, help="For the 95% intervals; 0 for none.")] = 1000,
    seed: Annotated[int, Option(metavar="N", min=0, help="The seed of those draws.")] = 1,
    plot: Annotated[bool, Option("--plot", help="Also draw each subject into OUT/figures/.")] = False,
    table_format: options.TableFormat = options.Format.text,
) -> None:
    """Predict survival for new subjects, from a fit to real data.

    \b
    Example:
      copjm predict results/pbc --data pbc.csv --id 21 --landmark 8 --horizon 10
    """
    import pandas as pd

    from copjm.analysis.predictions import CURVE_POINTS, require_room
    from copjm.api.arguments import stored_folder
    from copjm.api.fits import stored_joint_fits
    from copjm.api.results import predictions_of
    from copjm.store.permissions import Readers

    landmarks, horizons, windows = _times(landmark, "landmark"), _times(horizon, "horizon"), _times(window, "window")
    if show is Show.event_time and (horizons or windows) and not plot:
        raise ConfigError("--show event-time takes no --horizon or --window. --until says where its curve ends.")
    if until is not None and show is not Show.event_time:
        raise ConfigError("--until is for --show event-time. A curve ends at --horizon or --window.")
    models = stored_joint_fits(results, tuple(candidate or ()))
    if not candidate and any(model.converged for model in models):
        for model in [model for model in models if not model.converged]:
            _log.warning("%s is left out: %s.", model.name, model.status)
            models.remove(model)
    predictions = [
        predictions_of(model, data, landmarks, subjects, method, ids, next_visit, progress) for model in models
    ]
    times = {Show.event_time: 1, Show.marker: CURVE_POINTS}.get(show, len(horizons or windows) or CURVE_POINTS)
    causes = len(models[0].causes) if show is Show.incidence else 1
    require_room(sum(len(each.subject) for each in predictions) * times * max(causes, 1))
    if plot:
        from copjm.report.figures import patients

        patients.require_room(predictions)
    if show is Show.survival:
        frames = [each.survival(horizons, windows, draws, seed) for each in predictions]
    elif show is Show.incidence:
        frames = [each.incidence(horizons, windows, draws, seed) for each in predictions]
    elif show is Show.event_time:
        frames = [each.event_times(until) for each in predictions]
    else:
        frames = [each.marker(max(horizons, default=None), max(windows, default=None)) for each in predictions]
    print_frame(pd.concat(frames, ignore_index=True), table_format)
    if plot:
        folder, readers = stored_folder(results)[0].path / "figures", Readers.of(data, *filter(None, [subjects]))
        for path in patients.plot_patients(predictions, horizons, windows, draws, seed, folder, readers):
            say(f"Wrote {path}.")


def _times(texts: list[str] | None, name: str) -> list[float]:
    try:
        return [float(part) for text in texts or () for part in text.split(",")]
    except ValueError:
        raise ConfigError(f"--{name} takes a time such as 2.5, or several such as 1,2,5, not {texts}.") from None
