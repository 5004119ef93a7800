import numpy as np
from scipy import stats


def slopes(data):
    """The mean of the subjects' own slopes, with a t interval and a t test."""
    b = [np.polyfit(g.time, g.y, 1)[0] for _, g in data.groupby("id") if len(g) > 1]
    m, se, df = np.mean(b), stats.sem(b), len(b) - 1
    h = stats.t.ppf(0.975, df) * se
    p = 2 * stats.t.sf(abs(m / se), df)
    return [{"parameter": "long.time", "estimate": m, "se": se, "lower": m - h, "upper": m + h, "p": p}]
