"""A method other than a joint model, applied to one data set."""

import math

import pandas as pd

from copjm.analysis.fitted import FittedMethod
from copjm.api.outcome import Outcome, Text
from copjm.errors import FitError


class MethodFit(Outcome[FittedMethod]):
    """Made by `copjm.fit` with `method`, and by `copjm.load`. It has estimates, and makes no predictions."""

    def __repr__(self) -> str:
        return f"<MethodFit {self.name}: {self.method}, {self._stored.facts.subjects} subjects, {self.status}>"

    @property
    def method(self) -> str:
        return str(self._stored.model.method)

    def summary(self) -> str:
        """The method, its estimates and the notes, as text. A failed fit gives its reason."""
        from copjm.report.formats.printing import written
        from copjm.report.tables.analysis import fit_topics as method_topics

        return Text(written(method_topics(self._stored, self._config), "text", math.inf).rstrip())

    def covariance(self) -> pd.DataFrame:
        """Of the estimates. It is 0 between separate models, such as the two stages."""
        fit = self._fitted.fit
        if fit.covariance is None:
            raise FitError(f"{self.name}'s method gives standard errors alone. They are in coefficients().")
        return pd.DataFrame(fit.covariance, index=list(fit.names), columns=list(fit.names))
