"""The joint log-likelihood by adaptive Gauss-Hermite quadrature, with its exact gradient and Hessian."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from copjm.model.cells import CELL_FIELDS, VISIT_FIELDS
from copjm.model.likelihood.chain import SLOT_FIELDS, SPAN_FIELDS
from copjm.model.likelihood.layout import Layout
from copjm.model.likelihood.records import Nodes, Output, Terms, Work
from copjm.model.likelihood.sweep import CHUNK, sweep
from copjm.model.sample import Floats
from copjm.model.simd.lanes import lane_zeros
from copjm.model.simd.tables import tabulate
from copjm.model.special import log_exprel
from copjm.model.structure import Structure

_MOST_SETTLING_PASSES = 20


@dataclass(frozen=True)
class Evaluation:
    """One pass. Totals are weighted; values for each subject are not."""

    theta: Floats
    nodes: int  # for each random effect
    loglik: float
    gradient: Floats
    hessian: Floats
    positions: Nodes
    _output: Output
    _layout: Layout

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loglik + self.hessian.sum()))

    @property
    def subject_logliks(self) -> Floats:
        return self._layout.by_subject(self._output.loglik)

    @property
    def subject_scores(self) -> Floats:
        """(n, P)."""
        return self._layout.by_subject(self._output.scores)

    @property
    def posterior(self) -> tuple[Floats, Floats]:
        """The mean (n, q) and covariance (n, q, q) of each subject's random effects."""
        moments = self._layout.by_subject(self._output.posterior)
        return moments[:, :, -1], moments[:, :, :-1]


class Likelihood:
    """Of one model for one sample. An instance serves one caller at a time."""

    def __init__(self, layout: Layout, structure: Structure, weights: Floats | None = None, threads: int = 1) -> None:
        sample, copula = layout.sample, structure.copula
        self.places = structure.places(sample)
        self._layout, self._family, self._df = layout, copula.code, copula.kernel_df
        self._exposure = layout.whole if copula.independent else layout.between_visits
        self._terms = Terms(
            basis=layout.by_slot(structure.tau.at(sample.time)),
            weight=layout.by_block(np.ones(sample.subjects) if weights is None else weights),
            tables=copula.tables,
            log_exprel=_log_exprel_table(),
        )
        self._chunks = -(-layout.blocks // CHUNK)
        self._threads = min(threads, self._chunks)
        self._scratch: dict[int, list[Work]] = {}

    def evaluate(self, theta: Floats, nodes: int, after: Evaluation | None = None, hold: bool = False) -> Evaluation:
        """With nodes on the posterior that `after` found, or on f(b | y). `hold` keeps them just where they were."""
        q, size, blocks = self.places.effects, self.places.size, self._layout.blocks
        placed, adapted, posterior = lane_zeros(3, blocks, q, q + 1)
        if after is None:
            anchor = lane_zeros(blocks, q, q + 1) + np.eye(q, q + 1)[:, :, None]
        elif hold:
            anchor, placed = after.positions.anchor, after.positions.placed
        else:
            anchor = after.positions.adapted
        positions = Nodes(anchor, placed, adapted)
        output = Output(
            lane_zeros(blocks), lane_zeros(blocks, size), posterior, lane_zeros(self._chunks, size + 1, size + 1)
        )
        if nodes not in self._scratch:
            self._scratch[nodes] = [self._new_work(nodes) for _ in range(self._threads)]
        shared = (theta, self.places, self._family, self._df, *_rule(nodes, q), not hold, self._layout.data)
        chunks = iter(range(self._chunks - 1, -1, -1))

        def run(work: Work) -> None:
            for chunk in chunks:
                sweep(chunk, *shared, self._exposure, self._terms, positions, work, output)

        if self._threads == 1:
            run(self._scratch[nodes][0])
        else:
            with ThreadPoolExecutor(self._threads) as pool:
                list(pool.map(run, self._scratch[nodes]))
        with np.errstate(all="ignore"):  # the caller checks `finite`
            totals = output.totals.sum(axis=(0, -1))
            hessian = totals[:size, :size] + totals[:size, :size].T
        hessian.flat[:: size + 1] /= 2
        return Evaluation(
            theta, nodes, float(totals[size, size]), totals[:size, size], hessian, positions, output, self._layout
        )

    def settled(self, theta: Floats, nodes: int, tolerance: float = 1e-7) -> Evaluation:
        """Moves the nodes until no subject's log-likelihood changes by more than the tolerance."""
        point = self.evaluate(theta, nodes)
        for _ in range(_MOST_SETTLING_PASSES):
            previous, point = point, self.evaluate(theta, nodes, point)
            if not np.abs(point.subject_logliks - previous.subject_logliks).max() > tolerance:
                break
        return point

    def _new_work(self, m: int) -> Work:
        q, p, size = self.places.effects, self.places.sigma, self.places.size
        first_slot = self._layout.data.first_slot
        slots, spans = np.diff(first_slot).max(), np.diff(self._exposure.first_span[first_slot]).max()
        return Work(
            residual=lane_zeros(slots),
            zz=lane_zeros(q + 1, q + 1),
            xz=lane_zeros(p, q + 1),
            precision=lane_zeros(q + 1),
            b=lane_zeros(q),
            intercept=lane_zeros(m),
            value=lane_zeros(m),
            scores=lane_zeros(m, size),
            weighted=lane_zeros(m),
            visits=lane_zeros(slots, VISIT_FIELDS),
            cells=lane_zeros(self._exposure.bounds.max(), m, CELL_FIELDS),
            slots=lane_zeros(slots, SLOT_FIELDS),
            spans=lane_zeros(spans, SPAN_FIELDS),
            moments=lane_zeros(q + 1, q + 1),
            square=lane_zeros(q, q),
            affine=lane_zeros(q, q + 1),
            gradient=lane_zeros(size),
            hessian=lane_zeros(size, size),
        )


@cache
def _log_exprel_table() -> Floats:
    return tabulate(log_exprel)


@lru_cache(maxsize=16)
def _rule(nodes: int, effects: int) -> tuple[Floats, Floats]:
    """The `lines` and `axis` of `sweep`. The weights are divided by the normal kernel, so any integrand will do."""
    abscissae, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + abscissae**2 / 2
    others = np.array(list(itertools.product(range(nodes), repeat=effects - 1)), dtype=int)
    lines = np.column_stack([log_weights[others].sum(axis=1), abscissae[others], np.ones(len(others))])
    return np.ascontiguousarray(lines), np.column_stack([abscissae, log_weights])
