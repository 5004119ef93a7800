"""Predictions from the plain likelihood, on a dense grid of the random effects."""

import numpy as np

from tests.model.simple import changed
from tests.prediction.cohorts import only, with_visits
from tests.reference import plain


def log_joint(matrices, spec, parameters, subject, landmark, until, b):
    """Of the measurements up to the landmark, survival until a later time, and each row of b."""
    one = only(matrices, np.arange(matrices.subjects) == subject)
    seen = with_visits(one, one.markers[0].time <= landmark)
    censored = changed(seen, end=np.array([until]), event=np.array([False]))
    return plain.log_joint(censored, spec, parameters, 0, b)


def grid(matrices, parameters, subject, landmark, nodes):
    """Even, over six SDs of f(b | y) each way."""
    (marker,), sigma = matrices.markers, parameters.markers[0].sigma
    seen = (marker.subject == subject) & (marker.time <= landmark)
    z, errors = marker.random.at(marker.time)[seen], (marker.y - marker.x @ parameters.beta1)[seen]
    covariance = np.linalg.inv(np.linalg.inv(parameters.D) + z.T @ z / sigma**2)
    points = np.stack(np.meshgrid(*[np.linspace(-6, 6, nodes)] * len(covariance)), axis=-1).reshape(-1, len(covariance))
    points = points[np.square(points).sum(axis=1) <= 36]
    return covariance @ z.T @ errors / sigma**2 + points @ np.linalg.cholesky(covariance).T


def survival(matrices, spec, parameters, subject, landmark, horizon, b):
    """Averaged over the rows of b by their posterior weights. One row gives the survival at that b."""
    now, then = (log_joint(matrices, spec, parameters, subject, landmark, t, b) for t in (landmark, horizon))
    return np.exp(then - now.max()).sum() / np.exp(now - now.max()).sum()
