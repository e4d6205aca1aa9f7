"""The whole-field search: which directions deserve the full likelihood, and what the others hold.

A matched filter on the tau table estimates the posterior everywhere. The full likelihood replaces that
estimate wherever the probability is, so the estimate survives only in the faint floor between the peaks.
"""

from dataclasses import replace

import numpy as np

from shadowgram.arrays import FloatArray, IntArray
from shadowgram.errors import InputError
from shadowgram.inference.likelihood import Likelihood, Observation
from shadowgram.inference.matched_filter import MatchedFilter
from shadowgram.inference.tiles import Tiles, log_sum

_NEGLIGIBLE = 1e-5  # probability that may be left out altogether
# The probability that may be left to the estimate: while the work is light, and once it is not.
_ESTIMATED_CHEAPLY, _ESTIMATED_AT_MOST = 2e-4, 2e-2
_RIVAL = 0.8  # a peak with this share of the best log likelihood may turn out to be the best
_DEPTH = 25.0  # below the best log likelihood, where even the whole field holds nothing
_MIN_TILES = 12
_WORK = 1e8  # in the units of Likelihood.cost


def search(observation: Observation, likelihood: Likelihood, max_tangent: float) -> Tiles:
    """Return the unnormalised log posterior over the field, with every peak resolved."""
    estimate = MatchedFilter(observation, max_tangent)
    centre, score, log_mass = estimate.tiles_above(_RIVAL, _DEPTH)
    if not len(score):
        raise InputError(f"{observation.instrument.name} sees no direction that the prior allows")

    chosen = _promising(score, log_mass, most=max(int(_WORK / likelihood.cost / 6), 20 * _MIN_TILES))
    tiles = estimate.blank_tiles(centre[chosen]).evaluated(likelihood)
    # The few bins of a one-dimensional camera make a kinked likelihood, and a cheap one.
    resolved = tiles.refined(likelihood, strictness=2.5 if likelihood.is_separable else 1.0)

    # The weakest of the chosen tiles tell how far the estimate is off for the rest.
    weakest = np.arange(max(3 * len(tiles) // 4, len(tiles) - 500), len(tiles))
    estimated = estimate.tiles(tiles.centre[weakest])
    offset = log_sum(tiles.summary.log_mass[weakest]) - log_sum(estimated.summary.log_mass)
    log_mass[chosen] = -np.inf
    rest = np.exp(np.minimum(log_mass + offset - log_sum(resolved.summary.log_mass), 0))
    if rest.sum() < 10 * _NEGLIGIBLE:
        return resolved
    floor = estimate.tiles(centre[rest > _NEGLIGIBLE / len(rest)])
    return resolved + replace(floor, nodes=floor.nodes + offset)


def _promising(score: FloatArray, log_mass: FloatArray, most: int) -> IntArray:
    """Return the tiles that rival the best or hold nearly all the probability, best first, up to `most`."""
    mass = np.exp(log_mass - log_mass.max())
    order = np.argpartition(-score, most)[:most] if most < len(score) else np.arange(len(score))
    order = order[np.argsort(-score[order])]
    held = np.cumsum(mass[order]) / mass.sum()
    wished, needed = np.searchsorted(held, [1 - _ESTIMATED_CHEAPLY, 1 - _ESTIMATED_AT_MOST]) + 1
    holding = max(min(wished, most // 8), needed)
    return order[: max(holding, (score > _RIVAL * score.max() - 2).sum(), _MIN_TILES)]
