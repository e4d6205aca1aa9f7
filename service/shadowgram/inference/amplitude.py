"""The integral over omega, for many directions at once.

Each kind of bin has its factor tabulated on a grid that is even in log(flux). Dimming a bin by its open
fraction is then a shift along that grid, and one pass over the bins gives the likelihood at a whole window of
fluxes. The window slides until it holds the peak. Entries are computed when first needed.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowgram.arrays import Float32Array, FloatArray, IntArray
from shadowgram.inference.terms import approximate_term, exact_term
from shadowgram.jit import kernel

MIN_OPEN_AREA = 1e-7  # a direction that lights less of the detector is outside the field
_MIN_OPEN = 1e-6  # a bin less open than this is dark
_WINDOW = 8
_BROAD_SPACING = 0.4  # in log(flux), for a window that must hold the whole integrand
_SHARP = 60.0  # curvature in log(flux) above which the integrand is a Gaussian
_TAIL = 6.0  # how far the log of the integrand must have fallen at the top of a broad window

_NODES = np.arange(_WINDOW) - (_WINDOW - 1) / 2
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_NODES))
_TO_MIDPOINTS = np.vander(_NODES[1:] - 0.5, _WINDOW) @ _TO_POLYNOMIAL


class TermTable(NamedTuple):
    """f_i against flux, one row for each kind of bin. A flux is the omega of a wholly open detector."""

    exact: bool
    kinds: FloatArray  # [kind, (gross, shape, scale, share of the flux)]
    flux: FloatArray
    step: float  # in log(flux)
    stride: int  # steps between the nodes of a broad window
    lowest: int  # the lowest start of a window, which leaves room below for dimming
    cubic: FloatArray  # from the powers of (flux / node - 1) to the weights of four nodes
    values: FloatArray  # [kind, flux]
    filled: IntArray  # [kind, (start, stop)] of the entries computed so far


class Shadows(NamedTuple):
    """Direction n opens bin i of camera c by fraction[row[n, c], i] * wall[n, c]."""

    fraction: Float32Array
    row: IntArray
    wall: FloatArray
    open_area: FloatArray  # omega per unit flux, by direction


class LitCells(NamedTuple):
    """The cells that hold counts. Those of camera c are first[c] to first[c + 1]."""

    first: IntArray
    column: IntArray  # in Shadows.fraction
    kind: IntArray


def term_table(kinds: FloatArray, exact: bool, counts: float, excess: float) -> TermTable:
    """Return an empty table for a burst of `counts` in all, `excess` of them clearly the source's."""
    # Cubic interpolation errs as the fourth power of the step, and a bright burst magnifies the error.
    stride = max(1, math.ceil(excess ** (1 / 6) / 2.0))
    step = _BROAD_SPACING / stride
    lowest = math.ceil(-math.log(_MIN_OPEN) / step) * 2 + 4
    top = math.log((counts + 20) / MIN_OPEN_AREA) + _WINDOW * _BROAD_SPACING
    flux = np.exp(np.arange(-lowest * step - 3, top, step))
    cubic = np.linalg.inv(np.vander(np.expm1(step * np.arange(-1, 3)), increasing=True))
    values, filled = np.empty((len(kinds), len(flux))), np.zeros((len(kinds), 2), np.int64)
    return TermTable(exact, kinds, flux, step, stride, lowest, cubic, values, filled)


@kernel
def _fill(table: TermTable, kind: int, start: int, stop: int) -> None:
    old_start, old_stop = table.filled[kind, 0], table.filled[kind, 1]
    if old_start < old_stop:
        start, stop = min(start, old_start), max(stop, old_stop)
    gross, shape, scale = table.kinds[kind, 0], table.kinds[kind, 1], table.kinds[kind, 2]
    for node in range(start, stop):
        if not old_start <= node < old_stop:
            source = table.flux[node] * table.kinds[kind, 3]
            if table.exact:
                table.values[kind, node] = exact_term(source, gross, shape, scale)
            else:
                table.values[kind, node] = approximate_term(source, gross, shape * scale)
    table.filled[kind, 0], table.filled[kind, 1] = start, stop


@kernel
def _dimming(table: TermTable, fraction: float) -> tuple[int, float, float, float, float]:
    """Return the shift to the first of four nodes, and their weights, that dim a flux by `fraction`."""
    down = int(-math.log(fraction) / table.step) + 1
    t = fraction * table.flux[down] / table.flux[0] - 1
    c = table.cubic
    return (
        -down - 1,
        c[0, 0] + t * (c[1, 0] + t * (c[2, 0] + t * c[3, 0])),
        c[0, 1] + t * (c[1, 1] + t * (c[2, 1] + t * c[3, 1])),
        c[0, 2] + t * (c[1, 2] + t * (c[2, 2] + t * c[3, 2])),
        c[0, 3] + t * (c[1, 3] + t * (c[2, 3] + t * c[3, 3])),
    )


@kernel
def _sum_terms(
    table: TermTable, fraction: Float32Array, column: IntArray, kind: IntArray, start: int, stride: int
) -> FloatArray:
    """Return sum_i f_i for one camera and one shadow, at each flux of a window."""
    total, values, filled = np.zeros(_WINDOW), table.values, table.filled
    span = (_WINDOW - 1) * stride + 4
    # Bins are sorted into open, partly open and dark without a branch, which would be mispredicted.
    opened, partly, partial = np.zeros(len(values) if len(values) < len(kind) else 0), np.empty_like(kind), 0
    for cell in range(len(kind)):
        share = fraction[column[cell]]
        is_open = share > 1 - _MIN_OPEN and len(opened) > 0
        if len(opened) > 0:
            opened[kind[cell]] += is_open
        partly[partial] = cell
        partial += (share > _MIN_OPEN) & (not is_open)
    for row in range(len(opened)):
        if opened[row] > 0:
            if start < filled[row, 0] or start + span > filled[row, 1]:
                _fill(table, row, start, start + span)
            for node in range(_WINDOW):
                total[node] += opened[row] * values[row, start + node * stride]
    last, shift, w0, w1, w2, w3 = -1.0, 0, 0.0, 0.0, 0.0, 0.0
    for n in range(partial):
        share, row = fraction[column[partly[n]]], kind[partly[n]]
        if share != last:
            last = share
            shift, w0, w1, w2, w3 = _dimming(table, min(np.float64(share), 1.0))
        first = start + shift
        if first < filled[row, 0] or first + span > filled[row, 1]:
            _fill(table, row, first, first + span)
        for node in range(_WINDOW):
            at = np.uint64(first + node * stride)
            total[node] += (
                w0 * values[row, at]
                + w1 * values[row, at + np.uint64(1)]
                + w2 * values[row, at + np.uint64(2)]
                + w3 * values[row, at + np.uint64(3)]
            )
    return total


@kernel
def _gaussian_integral(log_integrand: FloatArray, peak: int, spacing: float) -> float:
    """Return the log of the integral over log(flux), by Laplace's method on a polynomial through the window."""
    coefficients = np.zeros(_WINDOW)
    for power in range(_WINDOW):
        for node in range(_WINDOW):
            coefficients[power] += _TO_POLYNOMIAL[power, node] * (log_integrand[node] - log_integrand[peak])
    x, value, curvature = _NODES[peak], 0.0, -1.0
    for _ in range(4):
        value = slope = curvature = 0.0
        for coefficient in coefficients:
            value, slope, curvature = value * x + coefficient, slope * x + value, curvature * x + 2 * slope
        curvature = min(curvature, -1e-3)
        x = min(max(x - slope / curvature, _NODES[peak] - 1), _NODES[peak] + 1)
    return float(log_integrand[peak] + value + 0.5 * math.log(-2 * math.pi * spacing**2 / curvature))


@kernel
def _broad_integral(log_integrand: FloatArray, peak: int, lowest_omega: float) -> float:
    """Return the same by the trapezoid rule on nodes and midpoints, and Simpson's rule below the window."""
    top = log_integrand[peak]
    bottom = math.exp(log_integrand[0] - top)
    total = bottom / 2
    for node in range(1, _WINDOW):
        midpoint = 0.0
        for other in range(_WINDOW):
            midpoint += _TO_MIDPOINTS[node - 1, other] * (log_integrand[other] - top)
        total += math.exp(min(midpoint, 2.0)) + math.exp(log_integrand[node] - top)
    # Log L is 0 at omega = 0; a parabola through that and two nodes gives it half-way to the first.
    growth, log_omega = math.exp(_BROAD_SPACING), math.log(lowest_omega)
    first, second = log_integrand[0] - log_omega, log_integrand[1] - log_omega - _BROAD_SPACING
    halfway = first / 2 + (first - second / growth) / (4 * (growth - 1))
    below = (math.exp(log_omega - top) + 4 * math.exp(min(halfway + log_omega - top, 0.5)) + bottom) / 6
    return float(top + math.log(total * _BROAD_SPACING / 2 + below))


@kernel
def log_marginal_likelihood(table: TermTable, cells: LitCells, shadows: Shadows, omega: float) -> FloatArray:
    """Return log of the integral of L over omega, by direction; -inf outside the field. `omega` is a guess."""
    result, log_integrand = np.empty(len(shadows.row)), np.empty(_WINDOW)
    # A one-dimensional camera casts the same shadow for many directions, so its sums are kept.
    sums = np.empty((len(shadows.fraction), len(table.flux)))
    sums.fill(np.nan)
    highest = len(table.flux) - _WINDOW * table.stride - 8
    log_least_flux, log_omega, stride = math.log(table.flux[0]), math.log(omega), table.stride
    for n in range(len(result)):
        area = shadows.open_area[n]
        if area < MIN_OPEN_AREA:
            result[n] = -np.inf
            continue
        log_area = math.log(area)
        start = round((log_omega - log_area - log_least_flux) / (table.step * stride) - 3) * stride
        leap, peak, sharp = 0, 0, False
        for attempt in range(40):
            start = min(max(start, table.lowest), highest)
            for node in range(_WINDOW):
                at = start + node * stride
                log_integrand[node] = log_least_flux + at * table.step + log_area - table.flux[at] * area
            for camera in range(shadows.row.shape[1]):
                row, wall = shadows.row[n, camera], shadows.wall[n, camera]
                shift, weights, taps = 0, (1.0, 0.0, 0.0, 0.0), 1 if wall > _MIN_OPEN else 0
                if _MIN_OPEN < wall < 1 - _MIN_OPEN:
                    shift, w0, w1, w2, w3 = _dimming(table, wall)
                    weights, taps = (w0, w1, w2, w3), 4
                for tap in range(taps):
                    first = start + shift + tap
                    for node in range(_WINDOW):
                        if math.isnan(sums[row, first + node * stride]):
                            low, high = cells.first[camera], cells.first[camera + 1]
                            column, kind = cells.column[low:high], cells.kind[low:high]
                            window = _sum_terms(table, shadows.fraction[row], column, kind, first, stride)
                            for other in range(_WINDOW):
                                sums[row, first + other * stride] = window[other]
                        log_integrand[node] += weights[tap] * sums[row, first + node * stride]

            peak = 0
            for node in range(1, _WINDOW):
                peak = node if log_integrand[node] > log_integrand[peak] else peak
            inner = min(max(peak, 1), _WINDOW - 2)
            bend = 2 * log_integrand[inner] - log_integrand[inner - 1] - log_integrand[inner + 1]
            sharp = bend > _SHARP * (stride * table.step) ** 2 * (1.0 if stride == table.stride else 0.4)
            floor, centre = log_integrand[peak] - _TAIL, start + peak * stride
            if attempt == 39:
                break
            if peak == _WINDOW - 1 or (peak == 0 and log_integrand[_WINDOW - 2] < floor):
                # The peak is out of sight: leap towards it, further each time.
                sign, stride = 1 if peak else -1, table.stride
                leap = 2 * leap if leap * sign > 0 and attempt < 8 else sign
                if start == (highest if peak else table.lowest):
                    break
                start = centre + (leap - 3 - (peak > 0)) * stride if sharp or peak else start + leap * stride
            elif sharp:
                if stride == 1 and 2 <= peak <= 5:
                    break
                start, stride = centre - 3, 1
            elif stride != table.stride:
                start, stride = centre - 3 * table.stride, table.stride
            elif log_integrand[_WINDOW - 1] > floor or peak > 4:
                start += stride
            elif log_integrand[_WINDOW - 2] < floor and peak < 2:
                start -= stride
            else:
                break
        if sharp or stride != table.stride:
            result[n] = _gaussian_integral(log_integrand, peak, stride * table.step)
            log_omega = log_least_flux + (start + peak * stride) * table.step + log_area
        else:
            result[n] = _broad_integral(log_integrand, peak, table.flux[start] * area)
            log_omega = log_least_flux + (start + 3 * stride) * table.step + log_area
    return result
