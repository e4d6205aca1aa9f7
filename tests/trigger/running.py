"""Short ways to write a scenario, run it, and ask what became of its bursts."""

import numpy as np

from shadowgram.pipeline import Pipeline
from shadowgram.simulation import Burst, Scenario, simulate
from shadowgram.studies.streams import alert_for, last_records, pulses_of
from shadowgram.trigger.settings import TriggerSettings

LEVEL = (0.0, 0.0, 0.0, 1.0)  # the attitude at which the instrument frame is ICRS


def burst(start_s, duration_s=1.0, snr=15, theta_deg=10, phi_deg=40, **more):
    return Burst(
        start_s=start_s, duration_s=duration_s, snr=snr, theta_deg=theta_deg, phi_deg=phi_deg, **more
    )


class Run:
    def __init__(self, instrument, settings=(), catalogue=(), edit=None, **scenario):
        self.instrument, self.scenario = instrument, Scenario(**scenario)
        self.pipeline = Pipeline(instrument, TriggerSettings(**dict(settings)), catalogue=catalogue)
        batches = simulate(instrument, self.scenario, np.random.default_rng(0))
        self.notices = [
            n for batch in (edit(batches) if edit else batches) for n in self.pipeline.process(batch)
        ]
        self.records = last_records(self.notices)
        self.alerts = [n.message for n in self.notices if n.message.topic == "alert"]
        self.candidates = [n.message for n in self.notices if n.message.topic == "candidate"]
        self.counters = self.pipeline.status().counters

    def assert_each_burst_is_placed_and_nothing_else(self):
        """Each must be a pulse of its own. Those from one direction may share an id."""
        unclaimed = [pulse for record in self.records for pulse in record.message.pulses or [None]]
        for each in self.scenario.bursts:
            record = alert_for(self.instrument, each, self.records)
            assert record, f"no alert for the burst at {each.start_s} s"
            unclaimed.remove(next(pulse for pulse in pulses_of(record, each) if pulse in unclaimed))
        assert unclaimed == []
