"""Fits the simple methods beside which a joint model is judged, and names their estimates as a joint model's."""

from collections.abc import Iterator

import numpy as np

from copjm.config.candidates import Comparator
from copjm.estimation.comparators.cox import CoxModel
from copjm.estimation.comparators.mixed import MixedModel
from copjm.estimation.comparators.risk_sets import Episodes, LastObserved, fitted_blocks
from copjm.estimation.failures import Advice, CauseAdvice
from copjm.estimation.fit import Failure, Fault, MethodResult, NoEstimates, Status
from copjm.estimation.fitter import Options
from copjm.estimation.identification import group_without_events
from copjm.estimation.request import ModelRequest
from copjm.model.arrays import block_diagonal
from copjm.model.matrices import MarkerMatrices, ModelMatrices
from copjm.model.parameters import OF_A_CAUSE
from copjm.wording import counted


@np.errstate(all="ignore")  # a step too far overflows, and is then shortened
def fit_comparator(kind: Comparator, matrices: ModelMatrices, request: ModelRequest, options: Options) -> MethodResult:
    """Fits a built-in method. Each cause has a Cox model of its own, in which the others are censoring."""
    (marker,) = matrices.markers  # the config refuses several
    blocks, advice = request.spec().blocks(matrices), Advice(matrices, request, options.simulated)
    try:
        mixed = MixedModel(marker, blocks.covariance, advice) if kind.mixed else None
        hazards = [_cox_model(marker, each, mixed) for each in advice.causes] if kind.cox else []
        covariances = [mixed.covariance(options.sandwich)] if mixed else []
        covariances += [each.covariance(options.sandwich, matrices.subjects) for each in hazards]
    except NoEstimates as stop:
        return MethodResult(failure=stop.failure)
    except np.linalg.LinAlgError as error:
        return MethodResult(failure=Failure.numerical(error))
    own = [each for each in blocks.parameters if each.role in kind.roles]
    # The parts come as the marker's and then each cause's, and the tables go by role.
    causes = [each.name for each in request.causes]
    parts = [causes.index(each.cause) if each.role in OF_A_CAUSE else -1 for each in own]
    order = np.argsort(np.argsort(parts, kind="stable"))
    models: list[MixedModel | CoxModel] = [*([mixed] if mixed else []), *hazards]
    covariance = block_diagonal(*covariances)[np.ix_(order, order)]
    return MethodResult(
        names=tuple(each.name for each in own),
        estimates=np.concatenate([each.estimates for each in models])[order],
        standard_errors=np.sqrt(covariance.diagonal()),
        covariance=covariance,
        loglik=sum(each.loglik for each in hazards or models),
        cautions=() if options.simulated else tuple(_cautions(kind, matrices, marker)),
    )


def _cox_model(marker: MarkerMatrices, advice: CauseAdvice, mixed: MixedModel | None) -> CoxModel:
    cause = advice.matrices
    episodes = Episodes.of(advice.model.matrices, marker, cause, from_first_visit=mixed is None)
    if episodes.dies.any() and (failure := group_without_events(advice)):
        raise NoEstimates(failure)
    try:
        if not (events := int(episodes.dies.sum())):
            when = " after a measurement" if cause.event.any() else ""
            reason = f"No subject has the event{when}. {advice.more_events}"
            raise NoEstimates(Failure(Status.BOUNDARY, Fault.NO_EVENTS, reason))
        terms = (*cause.w_names, "the marker")
        if mixed:
            return CoxModel(fitted_blocks(episodes, marker, cause, mixed.beta, mixed.effects_so_far), terms, events)
        return CoxModel([LastObserved(episodes, marker, cause)].__iter__, terms, events)
    except NoEstimates as stop:
        raise NoEstimates(advice.named(stop.failure)) from None


def _cautions(kind: Comparator, matrices: ModelMatrices, marker: MarkerMatrices) -> Iterator[str]:
    """Yields a sentence on each part of the data that the method leaves out."""
    first = np.full(matrices.subjects, np.inf)
    np.minimum.at(first, marker.subject, marker.time)
    if not kind.cox and (unseen := np.isinf(first).sum()):
        yield f"The mixed model leaves out {counted(unseen, 'subject')} with no measurement."
    if not kind.mixed and (late := (first > matrices.entry_times) | (first >= matrices.end)).any():
        lost = (matrices.event & (first >= matrices.end)).sum()
        yield (
            "A subject is at risk only after a first measurement. That leaves out some or all of the follow-up of "
            f"{counted(late.sum(), 'subject')}, with {counted(lost, 'event')}."
        )
