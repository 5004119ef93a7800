"""A summary's figures, as PDF and PNG."""

from copjm.report.figures.charts import Drawn
from copjm.report.figures.drawing import draw_figures

__all__ = ["Drawn", "draw_figures"]
