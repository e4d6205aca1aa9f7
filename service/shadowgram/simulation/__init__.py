"""Synthetic photon streams. Photons are traced one by one, so they are an independent check of tau."""

from shadowgram.simulation.scenario import Burst, Flare, NoisyPixels, Scenario, Shower, Slew, SteadySource
from shadowgram.simulation.stream import simulate, true_bursts

__all__ = [
    "Burst",
    "Flare",
    "NoisyPixels",
    "Scenario",
    "Shower",
    "Slew",
    "SteadySource",
    "simulate",
    "true_bursts",
]
