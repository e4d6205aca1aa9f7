"""How a steady source varies: flicker, flares, and setting behind the Earth."""

import math

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.jit import bare_kernel
from shadowgram.simulation.profiles import Profile
from shadowgram.simulation.scenario import SteadySource

_STEPS_PER_CORRELATION = 16
_STEPS_PER_FADE = 32
_MOST_STEPS = 20_000_000  # 160 MB an array


def light_curve(
    source: SteadySource, start: float, stop: float, rate_hz: float, rng: np.random.Generator
) -> Profile:
    """Return the source's rate between two times, where `rate_hz` is its usual one."""
    flicker_times, flicker = _flicker(source, start, stop, rng)
    fade = np.linspace(0, source.fade_s, _STEPS_PER_FADE + 1)
    changes = [
        *(np.r_[sets - fade, rises + fade] for sets, rises in source.hidden),
        *([flare.start_s, flare.start_s + flare.duration_s] for flare in source.flares),
    ]
    times = np.unique(np.concatenate([[stop], flicker_times, *changes]).clip(start, stop))
    middles = (times[1:] + times[:-1]) / 2
    factor = flicker[np.searchsorted(flicker_times, middles, "right") - 1]
    for flare in source.flares:
        factor[(flare.start_s <= middles) & (middles < flare.start_s + flare.duration_s)] *= flare.factor
    for sets, rises in source.hidden:
        clear_s = np.maximum(sets - middles, middles - rises)
        factor *= np.clip(clear_s / source.fade_s, 0, 1) if source.fade_s else clear_s > 0
    return Profile(times, np.r_[0, (rate_hz * factor * np.diff(times)).cumsum()])


def _flicker(
    source: SteadySource, start: float, stop: float, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return times, and the factor from each on. Its logarithm is an Ornstein-Uhlenbeck process."""
    if not source.flicker:
        return np.array([start]), np.ones(1)
    step_s = source.flicker_s / _STEPS_PER_CORRELATION
    if (steps := math.ceil((stop - start) / step_s)) > _MOST_STEPS:
        shortest_s = (stop - start) * _STEPS_PER_CORRELATION / _MOST_STEPS
        raise InputError(f"flicker_s must be {shortest_s:.2g} or more in a scenario of {stop - start:g} s")
    noise = rng.standard_normal(steps)
    _correlate(noise, math.exp(-1 / _STEPS_PER_CORRELATION))
    variance = math.log1p(source.flicker**2)
    return start + step_s * np.arange(steps), np.exp(math.sqrt(variance) * noise - variance / 2)


@bare_kernel
def _correlate(noise: FloatArray, memory: float) -> None:
    for n in range(1, len(noise)):
        noise[n] = memory * noise[n - 1] + math.sqrt(1 - memory**2) * noise[n]
