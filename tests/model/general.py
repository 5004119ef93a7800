"""The awkward subjects with late entry, strata and a changing dose, under any combination of the hazard's options."""

import itertools
from copy import copy
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from scipy import interpolate

from copjm.data.cohort import CovariateHistory
from copjm.data.formulas.design import Design
from copjm.model.copulas import Copula
from copjm.model.hazard.associations import ASSOCIATIONS
from copjm.model.hazard.piecewise import Piecewise
from copjm.model.hazard.spline import Spline
from copjm.model.hazard.weibull import Weibull
from copjm.model.tau import TauBasis
from tests.data.formulas.simple import one_marker
from tests.model.cases import COPULAS, CUTS, SUBJECTS, awkward_cohort
from tests.model.simple import simple_parameters, simple_spec
from tests.reference import plain

MEANS = {
    "straight": "time + age",
    "no time": "age",
    "interaction": "time * treated + dose",
    "spline": "ns(time, knots=c(2.2), Boundary.knots=c(0, 5)) * treated",
    "curve": "log1p(time) + time:dose",
    "own kink": "time + pmax(time - onset, 0) + I(time > 2.2)",
}
EFFECTS = {"intercept": "~ 1", "slope": "~ time", "bend": "~ bs(time, knots=c(2.2), degree=1, Boundary.knots=c(0, 5))"}
SPLINE_KNOTS = (0, 0, 0, 0, 2, 6, 6, 6, 6)
BASELINES = {
    "pieces": (Piecewise(CUTS), [0.2, 0.1, 0.3]),
    "rising": (Weibull(), [0.1, 1.4]),
    "singular": (Weibull(), [0.3, 0.5]),
    "spline": (Spline((2.0, 6.0)), [-1.5, -2.5, -1.0, -2.0, -1.2]),
}
GAMMAS = {"random": -0.3, "value": 0.5, "slope": 0.8, "area": 0.06}
KINKS = (*CUTS, 2, 2.2, 5, 6)  # of the formulas and baselines above
gauss_legendre = cache(np.polynomial.legendre.leggauss)


class Options(NamedTuple):
    mean: str = "straight"
    effects: str = "slope"
    associations: tuple[str, ...] = ("value",)
    baseline: str = "rising"
    copula: Copula = Copula("gaussian")
    strata: bool = False
    varying: bool = False
    truncation: str | None = None


options = st.builds(
    Options,
    st.sampled_from(list(MEANS)),
    st.sampled_from(list(EFFECTS)),
    st.lists(st.sampled_from(list(GAMMAS)), min_size=1, max_size=3, unique=True).map(tuple),
    st.sampled_from(list(BASELINES)),
    st.sampled_from([each for each in COPULAS if each.df in (None, 4.5)]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([None, "marginal", "conditional"]),
)


@cache
def cohort_of(late):
    rng, (visits, end, _) = np.random.default_rng(0), zip(*SUBJECTS.values(), strict=True)
    n = len(end)
    records = [sorted({0.4, *times[1:], 2.75}) for times in visits]  # two are at no visit
    history = CovariateHistory(
        np.repeat(np.arange(n), list(map(len, records))),
        np.concatenate(records),
        {"dose": rng.integers(3, size=sum(map(len, records))) / 2},
    )
    first = np.array([min([*times, last]) for times, last in zip(visits, end, strict=True)])
    baseline = {"age": rng.normal(size=n), "treated": np.arange(n) % 2.0, "site": np.arange(n) % 3.0}
    return replace(
        awkward_cohort(lambda time: rng.normal(0.5 - 0.1 * time, 1.2)),
        baseline=baseline | {"onset": rng.uniform(0.5, 4, n)},
        entry=np.where(first == end, first / 2, first * (np.arange(n) % 2 + 1) / 2) if late else None,
        history=history,
    )


class Case:
    """copjm's form of a model, and the same model as it is written on paper."""

    def __init__(self, options, cohort=None):
        self.options, self.cohort = options, cohort or cohort_of(options.truncation is not None)
        associations = tuple(ASSOCIATIONS[name] for name in options.associations)
        formulas = one_marker(
            f"y ~ {MEANS[options.mean]}",
            "~ age + dose" if options.varying else "~ age",
            EFFECTS[options.effects],
            "site" if options.strata else None,
            any(each.with_mean for each in associations),
        )
        self.design = design = Design.learn(formulas, self.cohort, "time")
        self.of_marker, self.of_cause = design.markers[0], design.causes[0]
        self.matrices, (baseline, values) = design.matrices(self.cohort), BASELINES[options.baseline]
        tau = TauBasis() if options.copula.independent else TauBasis.clamped(2, 0, 3.8)
        self.spec = simple_spec(
            baseline, options.copula, tau, associations, conditional=options.truncation == "conditional"
        )
        sds = np.array([0.9, 0.25, 0.4])[: self.of_marker.random.size]
        self.parameters = simple_parameters(
            beta1=0.4 * np.cos(np.arange(len(self.of_marker.x_names)) * 2.0),
            beta2=np.array([0.3, -0.5])[: len(self.of_cause.w_names)],
            D=np.outer(sds, sds) * (-0.3) ** np.abs(np.subtract.outer(range(len(sds)), range(len(sds)))),
            sigma=1.2,
            gamma=np.array([GAMMAS[name] for name in options.associations]),
            baseline=np.concatenate([np.array(values) * (1 + k / 10) for k in range(len(self.of_cause.strata) or 1)]),
            eta=np.array([0.8, 0.3][: tau.size]) * options.copula.family.sign,
        )

    def columns(self, subject, times):
        """A dose holds from just after its record."""
        history = self.cohort.history
        mine = history.subject == subject
        latest = np.maximum((times[:, None] > history.time[mine]).sum(axis=1) - 1, 0)
        constant = {name: np.full(len(times), column[subject]) for name, column in self.cohort.baseline.items()}
        return constant | {"dose": history.columns["dose"][mine][latest], "time": times}

    def marker(self, columns, b):
        """(len(b), times)."""
        return self.of_marker.fixed(columns) @ self.parameters.beta1 + b @ self.of_marker.random.at(columns["time"]).T

    def edges(self, subject, start, stop):
        """At all kinks, in the fourth root of time, which takes out the pole of a shape of 0.5."""
        history = self.cohort.history
        kinks = (*KINKS, 0.1, self.cohort.baseline["onset"][subject], *history.time[history.subject == subject])
        return np.unique([start, stop, *(t for t in kinks if start < t < stop)]) ** 0.25

    def rule(self, edges, points):
        shares, weights = gauss_legendre(points)
        half = np.diff(edges)[:, None] / 2
        roots = edges[:-1, None] + half * (shares + 1)
        return (roots**4).ravel(), (4 * roots**3 * half * weights).ravel()

    def hazard(self, subject, b, times):
        columns, values = self.columns(subject, times), self.parameters.causes[0]
        log = sum(beta * columns[name] for beta, name in zip(values.beta2, ("age", "dose"), strict=False))
        for name, gamma in zip(self.options.associations, values.gamma, strict=True):
            log = log + gamma * getattr(self, f"_{name}")(subject, columns, b)
        stratum = int(columns["site"][0]) if self.options.strata else 0
        own = values.baseline.reshape(-1, len(BASELINES[self.options.baseline][1]))[stratum]
        if self.options.baseline == "pieces":
            return np.exp(log) * own[(times[:, None] > CUTS).sum(axis=1)]
        if self.options.baseline == "spline":
            return np.exp(log + interpolate.BSpline(SPLINE_KNOTS, own, 3)(np.minimum(times, 6)))
        return np.exp(log) * own[0] * own[1] * times ** (own[1] - 1)

    def cumulative(self, subject, b, start, stop):
        times, weights = self.rule(self.edges(subject, start, stop), 12)
        return self.hazard(subject, b, times) @ weights if len(times) else np.zeros(len(b))

    def errors(self, subject, b, landmark=np.inf):
        """The standardised ones up to a landmark, and their log density."""
        mine, sigma = (
            (self.cohort.subject == subject) & (self.cohort.time <= landmark),
            self.parameters.markers[0].sigma,
        )
        at_visits = self.columns(subject, self.cohort.time[mine] + 1e-9) | {"time": self.cohort.time[mine]}
        errors = (self.cohort.visits["y"][mine] - self.marker(at_visits, b)) / sigma
        return errors, -(errors**2 / 2 + np.log(sigma * np.sqrt(2 * np.pi))).sum(axis=1)

    def log_given_b(self, subject, b, landmark=np.inf, until=None):
        """Of the measurements and the follow-up; or of those up to a landmark, and survival until a later time."""
        cohort, values, copula = self.cohort, self.parameters, self.options.copula
        mine = (cohort.subject == subject) & (cohort.time <= landmark)
        times, (end, event) = (
            cohort.time[mine],
            (until, False) if until else (cohort.end[subject], cohort.event[subject]),
        )
        errors, total = self.errors(subject, b, landmark)
        edges, taus = [*times[times < end], end], plain.tau_at(self.spec, values, times)
        total -= self.cumulative(subject, b, cohort.entry[subject] if self.spec.conditional else 0, edges[0])
        with np.errstate(all="ignore"):
            for j, (start, stop) in enumerate(itertools.pairwise(edges)):
                exposure = self.cumulative(subject, b, start, stop)
                survival, density = plain.copula_terms(
                    copula.name, copula.df, taus[j], exposure, errors[:, j], copula.rotation
                )
                term = np.log(density) - exposure if event and stop == end else np.log(survival)
                total += np.where(exposure < 200, term, -np.inf)
        return total + np.log(self.hazard(subject, b, np.array([end]))[:, 0]) if event else total

    def lattice(self, nodes):
        """Values of b, and their weights under N(0, D)."""
        axis, q = np.linspace(-6.5, 6.5, nodes), self.of_marker.random.size
        u = np.stack(np.meshgrid(*[axis] * q), axis=-1).reshape(-1, q)
        weights = np.exp(-np.square(u).sum(axis=1) / 2)
        return u @ np.linalg.cholesky(self.parameters.D).T, weights / weights.sum()

    def loglik(self, subject, nodes):
        b, weights = self.lattice(nodes)
        entry = self.cohort.entry[subject] if self.options.truncation == "marginal" else 0
        entering = weights @ np.exp(-self.cumulative(subject, b, 0, entry))
        return np.log(weights @ np.exp(self.log_given_b(subject, b)) / entering)

    def held_at(self, landmark):
        """The same case, with no record after the landmark but each subject's first."""
        history, held = self.cohort.history, copy(self)
        kept = (history.time <= landmark) | (np.diff(history.subject, prepend=-1) != 0)
        known = CovariateHistory(history.subject[kept], history.time[kept], {"dose": history.columns["dose"][kept]})
        held.cohort = replace(self.cohort, history=known)
        return held

    def _random(self, _subject, columns, b):
        return b @ self.of_marker.random.at(columns["time"]).T

    def _value(self, _subject, columns, b):
        return self.marker(columns, b)

    def _slope(self, _subject, columns, b):
        """From the left, to second order."""
        step = 1e-6
        now, before, earlier = (self.marker(columns | {"time": columns["time"] - k * step}, b) for k in range(3))
        if (near := columns["time"] < 2 * step).any():
            ahead = [self.marker(columns | {"time": columns["time"] + k * step}, b) for k in (1, 2)]
            before, earlier = np.where(near, 2 * now - ahead[0], before), np.where(near, 2 * now - ahead[1], earlier)
        return (3 * now - 4 * before + earlier) / (2 * step)

    def _area(self, subject, columns, b):
        """Summed from each time to the next."""
        roots = columns["time"] ** 0.25
        edges = np.union1d(roots, self.edges(subject, 0, columns["time"].max()))
        times, weights = self.rule(edges, 7)
        x, z = self.of_marker.fixed(self.columns(subject, times)), self.of_marker.random.at(times)
        x, z = ((rows * weights[:, None]).cumsum(axis=0)[7 * np.searchsorted(edges, roots) - 1] for rows in (x, z))
        return x @ self.parameters.beta1 + b @ z.T
