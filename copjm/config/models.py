"""Settings turned into what the fitter takes."""

from collections.abc import Callable

from copjm.config.fitting import NextVisitSetting
from copjm.prediction.next_visit import NextVisit, PlannedGap


def next_visit_of(setting: NextVisitSetting, expected: Callable[[], NextVisit]) -> NextVisit | None:
    if isinstance(setting, str):
        return expected() if setting == "expected" else None
    return PlannedGap(setting)
