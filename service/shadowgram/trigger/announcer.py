"""Bursts and excesses, written as the messages that are published."""

import math
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from scipy.spatial.transform import Rotation

from shadowgram.arrays import FloatArray
from shadowgram.inference.posterior import Posterior
from shadowgram.instrument.clock import utc_from_stream
from shadowgram.instrument.frames import map_rings, radec_from_vector, vector_from_angles
from shadowgram.instrument.model import Instrument
from shadowgram.trigger.bursts import Burst
from shadowgram.trigger.catalogue import Catalogue, KnownSource
from shadowgram.trigger.channels import channels_of
from shadowgram.trigger.rates import Excess
from shadowgram.trigger.timeline import SECOND, Interval
from shadowgram_protocol.batch import Tense
from shadowgram_protocol.messages import Alert, Candidate, CredibleRegion

LEVELS = (0.683, 0.955, 0.997)
# The last bits of a result depend on the processor, and even on whether a kernel came from the cache.
_DECIMALS = 7  # of a degree in a position
_FIGURES = 6  # of any other measurement


@dataclass(frozen=True, eq=False)
class Notice:
    """A message to publish, with what a sky map of it needs."""

    message: Alert | Candidate
    posterior: Posterior | None = None
    attitude: Rotation | None = None  # from the instrument frame into ICRS


class Position(NamedTuple):
    """A posterior, and where it came from."""

    posterior: Posterior
    interval: Interval
    sigma: float
    attitude: Rotation | None


class Announcer:
    """Numbers and words the messages. `epoch_tai_ns` and `tense` follow the stream."""

    def __init__(
        self, instrument: Instrument, systematic_error_deg: float, catalogue: Sequence[KnownSource]
    ) -> None:
        self.systematic_error_deg = systematic_error_deg
        self.epoch_tai_ns: int | None = None
        self.tense: Tense = "current"
        self._instrument, self._catalogue = instrument, Catalogue(catalogue)
        self._channel_bands = channels_of(instrument).bands
        self._sequence = count(1)
        self._recent_ids: deque[str] = deque(maxlen=256)

    def alert(self, burst: Burst, position: Position, now: int) -> Notice:
        """Return the burst's next record."""
        posterior, attitude = position.posterior, position.attitude
        alert = Alert(
            **self._record(burst, now),
            **self._pointing(attitude),
            **(self._on_the_sky(posterior, attitude) if attitude is not None else {}),
            alert_type="initial" if burst.records == 1 else "update",
            image_snr=_rounded(position.sigma),
            image_duration=position.interval.seconds,
            image_start_stream_time=position.interval.start / SECOND,
            image_energy_range=self._energy_range(0, -1),
            instrument_theta=round(posterior.theta_deg, _DECIMALS),
            instrument_phi=round(posterior.phi_deg, _DECIMALS) % 360,
            containment_probability=LEVELS[0],
            systematic_included=self.systematic_error_deg > 0,
            posterior_method=posterior.method,
            regions=[_region(posterior, level, attitude) for level in LEVELS],
        )
        return Notice(alert, posterior, attitude)

    def retraction(self, burst: Burst, now: int, reason: str) -> Notice:
        """Return the record that withdraws a burst."""
        return Notice(Alert(**self._record(burst, now), alert_type="retraction", additional_info=reason))

    def candidate(self, excess: Excess, far_hz: float, attitude: Rotation | None, now: int) -> Notice:
        """Return the message of an excess that has no position."""
        fields = self._detection(excess.interval, excess, far_hz, now) | self._pointing(attitude)
        return Notice(Candidate(id=self._new_id("SC", excess.interval), **fields))

    def _record(self, burst: Burst, now: int) -> dict[str, Any]:
        burst.id, burst.records = burst.id or self._new_id("SG", burst.trigger), burst.records + 1
        numbers = {"id": burst.id, "record_number": burst.records, "sequence": next(self._sequence)}
        return numbers | self._detection(burst.trigger, burst.excess, burst.far_hz, now)

    def _detection(self, trigger: Interval, excess: Excess | None, far_hz: float, now: int) -> dict[str, Any]:
        fields = {
            "alert_tense": self.tense,
            "alert_datetime": self._utc(now),
            "instrument": self._instrument.name,
            "trigger_type": "rate" if excess else "image",
            "trigger_time": self._utc(trigger.start),
            "trigger_stream_time": trigger.start / SECOND,
            # An exact zero would claim more than any model can know.
            "far": _rounded(max(far_hz, 1e-300)),
        }
        if excess is None:
            return fields
        return fields | {
            "rate_snr": _rounded(excess.sigma),
            "rate_duration": trigger.seconds,
            "rate_energy_range": self._energy_range(*self._channel_bands[excess.channel]),
            "net_count_rate": _rounded((excess.counts - excess.expected) / trigger.seconds),
            "background_count_rate": _rounded(excess.expected / trigger.seconds),
        }

    def _on_the_sky(self, posterior: Posterior, attitude: Rotation) -> dict[str, Any]:
        ra, dec = radec_from_vector(
            attitude.apply(vector_from_angles(posterior.theta_deg, posterior.phi_deg))
        )
        known = self._catalogue.match(posterior, attitude)
        return {
            "ra": round(float(ra), _DECIMALS) % 360,
            "dec": round(float(dec), _DECIMALS),
            "ra_dec_error": _rounded(posterior.radius_deg(LEVELS[0])),
            "known_source": known,
        }

    def _pointing(self, attitude: Rotation | None) -> dict[str, Any]:
        if attitude is None:
            return {}
        ra, dec = radec_from_vector(attitude.as_matrix()[:, 2])
        quaternion = attitude.as_quat(canonical=True).tolist()
        return {"ra_pointing": float(ra), "dec_pointing": float(dec), "attitude_quarternion": quaternion}

    def _energy_range(self, first: int, stop: int) -> tuple[float, float] | None:
        edges = self._instrument.band_edges_kev
        return (edges[first], edges[stop]) if math.isfinite(edges[stop]) else None

    def _utc(self, slot: int) -> str | None:
        return None if self.epoch_tai_ns is None else utc_from_stream(self.epoch_tai_ns, slot / SECOND)

    def _new_id(self, prefix: str, trigger: Interval) -> str:
        utc = self._utc(trigger.start)
        stem = prefix + (re.sub("[-:]", "", utc[:-4]) if utc else f"{trigger.start / SECOND:.3f}")
        names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        name = next(name for name in names if name not in self._recent_ids)
        self._recent_ids.append(name)
        return name


def _rounded(value: float) -> float:
    return float(f"{value:.{_FIGURES}g}")


def _region(posterior: Posterior, level: float, attitude: Rotation | None) -> CredibleRegion:
    region = posterior.region(level)

    def in_instrument(theta: FloatArray, phi: FloatArray) -> tuple[FloatArray, FloatArray]:
        return theta.round(_DECIMALS), phi.round(_DECIMALS) % 360

    def on_sky(theta: FloatArray, phi: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert attitude is not None
        ra, dec = radec_from_vector(attitude.apply(vector_from_angles(theta, phi)))
        return ra.round(_DECIMALS) % 360, dec.round(_DECIMALS)

    return CredibleRegion(
        probability=level,
        area_deg2=_rounded(region.area_deg2),
        instrument_rings=[ring.tolist() for ring in map_rings(in_instrument, region.rings)],
        sky_rings=None if attitude is None else [ring.tolist() for ring in map_rings(on_sky, region.rings)],
    )
