"""Any family, turned by 90, 180 or 270 degrees.

As in vinecopulib, 90 reflects U, 270 reflects V, and 180 both. r is always that of (U, V), so one reflection gives the
family -r. Reflecting V negates the residual. Reflecting U takes log H to log(-log u), and swaps the two tails:

    P(U > u | v) = P(1 - U < 1 - u | v)
"""

from dataclasses import replace

import numpy as np

from copjm.model import special
from copjm.model.arrays import Floats
from copjm.model.copulas.family import Family, Link, Term
from copjm.model.jets import Jet, Tables
from copjm.model.special import LEAST_LOG_HAZARD


def rotated(family: Family, degrees: int) -> Family:
    if degrees == 0 or family.log_cdf is None:
        return family
    of_event, of_marker = degrees in (90, 180), degrees in (180, 270)
    sign = 1 if of_event == of_marker else -1

    def reflected(term: Term, falls_on: bool = False) -> Term:
        def of(log_h: Jet, residual: Jet, link: Link, table: Tables) -> Jet:
            marker = -residual if of_marker else residual
            if not of_event:
                return term(log_h, marker, link, table)
            event = table("reflected", log_h)
            held = event.where(~(event.value < LEAST_LOG_HAZARD), LEAST_LOG_HAZARD)
            value = term(held, marker, link, table)
            return value + (event - held) if falls_on else value  # past the family's range, survival falls as e^-H

        return of

    def draw(rng: np.random.Generator, r: Floats, df: float) -> tuple[Floats, Floats]:
        hazard, residual = family.draw(rng, sign * r, df)
        return -special.log_u(np.log(hazard)) if of_event else hazard, -residual if of_marker else residual

    upper, lower = (family.log_cdf, family.log_survival) if of_event else (family.log_survival, family.log_cdf)
    return replace(
        family,
        functions=lambda df: {**family.functions(df), "reflected": special.log_minus_log_u},
        link=lambda r, table: family.link(r if sign > 0 else -r, table),
        log_survival=reflected(upper, falls_on=True),
        log_cdf=reflected(lower),
        log_density=reflected(family.log_density),
        draw=draw,
        sign=sign,
        cusp_r=family.edge_r if of_event else family.cusp_r,  # survival itself then ends at the edge
    )
