"""What the HTTP port is shown of a daemon."""

from collections.abc import Callable
from dataclasses import dataclass

from shadowgram.daemon.aside import Aside
from shadowgram.daemon.journal import Journal
from shadowgram.daemon.metrics import Metrics
from shadowgram.daemon.search import Search
from shadowgram.daemon.skymaps import SkyMaps
from shadowgram.instrument.model import Instrument
from shadowgram.pipeline import Notice
from shadowgram_protocol.messages import Heartbeat


@dataclass(frozen=True)
class Parts:
    """The parts that routes read. Each is safe in any thread."""

    instrument: Instrument
    describe: Callable[[], Heartbeat]
    search: Search
    journal: Journal
    sky_maps: SkyMaps
    metrics: Metrics
    aside: Aside
    listeners: dict[str, Callable[[Notice], object]]
