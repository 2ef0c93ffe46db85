"""What each plot shows, as arrays and text. Python and R both draw from these."""

from cfmodel._report.views.cv import cv_view
from cfmodel._report.views.funnel import funnel_view
from cfmodel._report.views.intervals import intervals_view
from cfmodel._report.views.partial import partial_view
from cfmodel._report.views.prior import prior_view
from cfmodel._report.views.qq import qq_view
from cfmodel._report.views.scatter import ma_view, score_view, shrinkage_view

__all__ = [
    "cv_view",
    "funnel_view",
    "intervals_view",
    "ma_view",
    "partial_view",
    "prior_view",
    "qq_view",
    "score_view",
    "shrinkage_view",
]
