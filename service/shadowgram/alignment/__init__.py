"""An instrument's real geometry, from the shadows of sources whose positions are known.

Data passes one way: exposures, acquisition, then sightings and solution in turn until they agree.
"""

from shadowgram.alignment.procedure import align
from shadowgram.alignment.result import Alignment

__all__ = ["Alignment", "align"]
