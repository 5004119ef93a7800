"""Fits the marker's linear mixed model alone, by maximum likelihood.

With D = sigma^2 L L' and W_i = (I + Z_i L L' Z_i')^-1, both beta and sigma have closed forms given L, which leaves

    l(L) = -1/2 (sum_i log|I + L' Z_i'Z_i L| + N log(2 pi RSS / N) + N),   RSS = min over beta of sum_i r_i' W_i r_i.

Newton's method maximises that. A singular D is an ordinary point of L, so it is found, and then refused.
"""

from functools import cached_property, partial

import numpy as np

from copjm.estimation.failures import Advice
from copjm.estimation.fit import Failure, Fault, NoEstimates, Status
from copjm.estimation.identification import marker_obstacles
from copjm.estimation.linear_algebra import orthonormal
from copjm.estimation.newton import ExactNewton
from copjm.estimation.scaling import rough_variances
from copjm.model.arrays import Floats, block_diagonal
from copjm.model.covariance import Covariance, inverse_root, normal_posterior
from copjm.model.matrices import MarkerMatrices

_NEAR_ZERO = 1e-3  # in standard errors: a diagonal entry of L that is no larger is 0
_NO_ERROR = 1e-2  # likewise for sigma^2
_RUNAWAY = 1e-2  # of L: a step this long that gains nothing is on its way to a sigma of 0
_FLAT = 1e-9  # the least eigenvalue of an information that has a unit diagonal
# Of a random effect's SD to sigma: where rounding spoils the derivatives, and where a failed search was bound there.
_LARGEST_RATIO, _LARGE_RATIO = 1e4, 1e2


class _Sums:
    """Holds the cross-products of orthonormal x and z, with the least-squares residual as y."""

    def __init__(self, matrices: MarkerMatrices, covariance: Covariance) -> None:
        self.visits, self.q, self.entries = len(matrices.y), covariance.effects, covariance.in_theta
        x, self.x_map = orthonormal(matrices.x)
        self.least_squares = x.T @ matrices.y / self.visits
        y = matrices.y - x @ self.least_squares
        self.y_size = float(np.sqrt(y @ y / self.visits))
        sizes = np.sqrt(np.square(matrices.z).mean(axis=0))
        self.z_map = np.diag(1 / sizes) if any(covariance.group) else orthonormal(matrices.z)[1]
        self.columns = np.vstack([self.z_map.T @ matrices.z.T, x.T, y / self.y_size])  # (q + p + 1, N)
        visits = np.bincount(matrices.subject)
        self.firsts = (np.cumsum(visits) - visits)[visits > 0]  # the first row of each subject who has one
        self.z_products = np.add.reduceat(self.columns[: self.q, None] * self.columns, self.firsts, axis=2)
        self.gram = self.columns[self.q :] @ self.columns[self.q :].T

    def start(self) -> Floats:
        products = self.z_products[:, [*range(self.q), -1]]
        D, variance = rough_variances(products, self.visits, 1.0, np.ones(self.q))
        return np.linalg.cholesky(D / variance)[self.entries].astype(float)


class _Profile:
    """Evaluates l(L) and its derivatives. With B_i = Z_i'W_i Z_i, u_i = Z_i'W_i r_i, and changes E and F of L L':

    dl = tr(G E),   G = 1/2 sum_i (u_i u_i' / sigma^2 - B_i)
    d2l = sum_i tr((B_i / 2 - u_i u_i' / sigma^2) E B_i F) + g_E' (X'WX)^-1 g_F / sigma^2 + s_E s_F / (2 N sigma^4)

    Here g_E = sum_i X_i'W_i Z_i E u_i and s_E = sum_i u_i' E u_i. Their terms come from moving beta and sigma too.
    """

    def __init__(self, sums: _Sums, theta: Floats) -> None:
        q, N, products, (rows, columns) = sums.q, sums.visits, sums.z_products, sums.entries
        self.theta, self.L = theta, np.zeros((q, q))
        self.L[rows, columns] = theta
        turned = (self.L.T @ products.reshape(q, -1)).reshape(products.shape)
        root = inverse_root(np.eye(q)[:, :, None] + self.L.T @ turned[:, :q])
        self.halves = halves = np.einsum("kin,kmn->imn", root, turned)  # A'W B = A'B - halves_A' halves_B
        weighted = sums.gram - (halves[:, q:] @ halves[:, q:].transpose(0, 2, 1)).sum(axis=0)
        of_z = products - np.einsum("ian,imn->amn", halves[:, :q], halves)
        self.x_inverse = np.linalg.inv(weighted[:-1, :-1])
        self.beta = self.x_inverse @ weighted[:-1, -1]
        self.variance = variance = (weighted[-1, -1] - weighted[-1, :-1] @ self.beta) / N
        self.loglik = float(np.log(root.diagonal()).sum() - N / 2 * (np.log(2 * np.pi * variance) + 1))

        u = of_z[:, -1] - self.beta @ of_z[:, q:-1]
        self.B, self.uu = of_z[:, :q].reshape(q * q, -1), (u[:, None] * u).reshape(q * q, -1)
        half = np.eye(q)[rows, :, None] * self.L.T[columns, None]
        self.changes = changes = (half + half.transpose(0, 2, 1)).reshape(len(theta), -1)  # of L L', by each entry
        G = (self.uu / variance - self.B).sum(axis=1) / 2
        g = changes @ (of_z[:, q:-1] @ u.T).transpose(0, 2, 1).reshape(q * q, -1)
        self.s = changes @ self.uu.sum(axis=1)
        traces = ((self.B / 2 - self.uu / variance) @ self.B.T).reshape(q, q, q, q).transpose(1, 2, 3, 0)
        hessian = changes @ traces.reshape(q * q, -1) @ changes.T + g @ self.x_inverse @ g.T / variance
        hessian += self.s * self.s[:, None] / (2 * N * variance**2)
        hessian += 2 * G.reshape(q, q)[rows[:, None], rows] * (columns == columns[:, None])  # L L' is not linear in L
        self.gradient, self.hessian = changes @ G, hessian


class MixedModel:
    """Fits the model, or raises NoEstimates."""

    def __init__(self, matrices: MarkerMatrices, covariance: Covariance, advice: Advice) -> None:
        if failure := next(marker_obstacles(advice), None):
            raise NoEstimates(advice.underlying(failure))
        self._covariance, self._sums = covariance, _Sums(matrices, covariance)
        sums = self._sums
        search = ExactNewton(partial(_Profile, sums), _Profile(sums, sums.start()))
        (status, last), self._point = search.run(), search.point
        settled = np.abs(last.step).max() < _RUNAWAY * max(np.abs(self._point.theta).max(), 1)
        if failure := self._failure(status is Status.CONVERGED and settled, advice):
            raise NoEstimates(advice.underlying(failure))
        point = self._point
        self.beta = sums.x_map @ (sums.least_squares + sums.y_size * point.beta)
        self.sigma = float(sums.y_size * np.sqrt(point.variance))
        self.D = self.sigma**2 * sums.z_map @ point.L @ point.L.T @ sums.z_map.T
        self.loglik = float(point.loglik - sums.visits * np.log(sums.y_size))

    @property
    def estimates(self) -> Floats:
        """Returns beta, D's entries and sigma."""
        return np.hstack([self.beta, self.D[self._covariance.in_values], self.sigma])

    def covariance(self, sandwich: bool) -> Floats:
        """Returns (X'V^-1 X)^-1 for beta, as nlme and lme4 do, and the inverse observed information for the rest."""
        point, sums, q = self._point, self._sums, self._sums.q
        slopes = np.vstack([np.eye(len(point.theta)), -point.s / sums.visits])  # of L and sigma^2, along the profile
        of_variances = slopes @ self._of_theta @ slopes.T
        of_variances[-1, -1] += 2 * point.variance**2 / sums.visits
        working = block_diagonal(point.variance * point.x_inverse, of_variances)
        if sandwich:
            scores = self._subject_scores() @ working
            working = scores.T @ scores
        changes = self.sigma**2 * sums.z_map @ point.changes.reshape(-1, q, q) @ sums.z_map.T
        of_D = np.vstack([changes, [self.D / point.variance]])[:, *self._covariance.in_values].T
        of_sigma = np.append(np.zeros(len(point.theta)), self.sigma / (2 * point.variance))
        jacobian = block_diagonal(sums.y_size * sums.x_map, np.vstack([of_D, of_sigma]))
        return jacobian @ working @ jacobian.T

    @cached_property
    def effects_so_far(self) -> Floats:
        """Returns the mean of b given the subject's measurements up to each visit: (sigma^2 D^-1 + Z'Z)^-1 Z'r."""
        sums, L, q = self._sums, self._point.L, self._sums.q
        z = L.T @ sums.columns[:q]
        terms = z[:, None] * np.vstack([z, self._residuals])
        totals = terms.cumsum(axis=2)
        before = totals[:, :, sums.firsts] - terms[:, :, sums.firsts]
        totals -= before.repeat(np.diff(sums.firsts, append=sums.visits), axis=2)
        spherical, _ = normal_posterior(np.eye(q)[:, :, None] + totals[:, :q], totals[:, q])
        return spherical.T @ (sums.y_size * sums.z_map @ L).T

    @cached_property
    def _of_theta(self) -> Floats:
        return np.linalg.inv(-self._point.hessian)

    @property
    def _residuals(self) -> Floats:
        return self._sums.columns[-1] - self._point.beta @ self._sums.columns[self._sums.q : -1]

    def _subject_scores(self) -> Floats:
        """Returns a row for each subject, with its scores in the working beta, L and sigma^2."""
        point, sums, r = self._point, self._sums, self._residuals
        of_x = point.halves[:, sums.q : -1]
        halves = np.concatenate([of_x, (point.halves[:, -1] - point.beta @ of_x)[:, None]], axis=1)
        weighted = np.add.reduceat(np.vstack([sums.columns[sums.q : -1], r]) * r, sums.firsts, axis=1)
        weighted = (weighted - (halves * halves[:, -1:]).sum(axis=0)) / point.variance  # [X r]'V^-1 r
        of_variance = (weighted[-1] - np.diff(sums.firsts, append=sums.visits)) / (2 * point.variance)
        return np.vstack([weighted[:-1], point.changes @ (point.uu / point.variance - point.B) / 2, of_variance]).T

    def _failure(self, converged: bool, advice: Advice) -> Failure | None:
        point, (rows, columns) = self._point, self._sums.entries
        reason = f"The random effects explain the marker all but exactly, so sigma is 0. {advice.fewer_effects}"
        no_error = Failure(Status.BOUNDARY, Fault.ZERO_VARIANCE, reason, "sigma")
        if not np.abs(point.theta).max() < (_LARGEST_RATIO if converged else _LARGE_RATIO):
            return no_error
        if not converged:
            reason = f"The mixed model's likelihood has no maximum in reach. {advice.fewer_effects}"
            return Failure(Status.NOT_CONVERGED, Fault.NO_MAXIMUM, reason)
        curvature = np.sqrt(np.abs(point.hessian.diagonal()))
        if (np.abs(point.theta) * curvature < _NEAR_ZERO)[rows == columns].any():
            remedy = advice.fewer_effects if len(rows) > 1 else "The subjects differ no more than the errors explain."
            reason = f"The mixed model's D is singular: a variance is 0, or a correlation is 1 or -1. {remedy}"
            return Failure(Status.BOUNDARY, Fault.ZERO_VARIANCE, reason)
        if np.linalg.eigvalsh(-point.hessian / curvature / curvature[:, None])[0] < _FLAT:
            reason = f"The visits are too few to tell the mixed model's variances apart. {advice.fewer_effects}"
            return Failure(Status.SINGULAR, Fault.UNDETERMINED, reason)
        of_variance = np.sqrt(point.s @ self._of_theta @ point.s) / self._sums.visits  # its SE, along the profile
        return no_error if point.variance < _NO_ERROR * of_variance else None
