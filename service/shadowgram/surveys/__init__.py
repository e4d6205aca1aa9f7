"""The sky monitor: a cleaned image of whole observations, with its sources and their light curves.

Data passes one way: stills, then mosaic and fitting in turn until cleaning finds no more, then variability.
"""

from shadowgram.surveys.procedure import image
from shadowgram.surveys.result import SkySurvey, Source

__all__ = ["SkySurvey", "Source", "image"]
