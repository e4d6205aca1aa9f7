"""Skies whose sources are traced one by one, so that the photons of each can be counted."""

from dataclasses import replace

import numpy as np

from shadowgram.instrument.frames import separation_deg, vector_from_radec
from shadowgram.recordings.events import Events
from shadowgram.simulation import simulate
from tests import skies


def counted_sky(instrument, sources, rng, background_hz, efficiency_scatter=0.0, **fields):
    """Return the batches, and the counts that were detected from each source."""
    efficiency = np.ones(instrument.first_bins[-1])
    if efficiency_scatter:
        efficiency = rng.normal(1, efficiency_scatter, len(efficiency)).clip(0.1, 1.5) / 1.5
    first, columns = np.array(instrument.first_bins), [c.detector.bins[0] for c in instrument.cameras]

    def detected(batches):
        events = Events.join(batches)
        bins = first[events.camera] + events.y * np.array(columns)[events.camera] + events.x
        return events[rng.random(len(bins)) < efficiency[bins]]

    def traced(**sky):
        return list(simulate(instrument, skies.scenario(**sky, **fields), rng))

    background = traced(background_hz=background_hz)
    own = [detected(traced(background_hz=0, steady_sources=[source])) for source in sources]
    events = Events.join([detected(background), *own])
    batches = [replace(batch, **vars(events.between(batch.start, batch.stop))) for batch in background]
    return batches, [len(each) for each in own]


def matched(survey, sources):
    """Return the listed source within half the resolution of each true one, or None."""
    reach_deg = 1.5 * survey.wcs.wcs.cdelt[1]
    listed = vector_from_radec([s.ra_deg for s in survey.sources], [s.dec_deg for s in survey.sources])
    misses = [separation_deg(listed, vector_from_radec(s.ra_deg, s.dec_deg)) for s in sources]
    return [survey.sources[miss.argmin()] if miss.min(initial=180) < reach_deg else None for miss in misses]


def miss_deg(found, true):
    return separation_deg(*vector_from_radec([found.ra_deg, true.ra_deg], [found.dec_deg, true.dec_deg]))


def pull(found, counts):
    """Return how many standard errors a source's counts are from the truth."""
    return (1 - counts / found.net_counts) * found.significance
