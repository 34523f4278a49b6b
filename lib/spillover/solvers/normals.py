"""Standard normal draws for compiled loops.

Drawing normals is most of the work of a path, and NumPy's generators hand them out one at a
time. Here the bits come from SplitMix64, whose n-th output depends on n alone, so a whole row
is drawn with vector instructions; Marsaglia and Tsang's ziggurat turns them into normals.
A stream is an array that holds one unsigned 64-bit counter, which every draw advances.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from spillover.model.parameters import Array

Stream = NDArray[np.uint64]

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 1024
# Where the tail must start for 1,024 layers of equal area to end at the top of the density.
_TAIL = 4.038849846109504


def _layer_widths() -> Array:
    """Half-widths of the boxes of equal area that cover ``exp(-x^2 / 2)``, from the base up."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@njit(cache=True)
def _scramble(counter: np.uint64) -> np.uint64:
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@njit(cache=True)
def _next(stream: Stream) -> np.uint64:
    stream[0] += _INCREMENT
    return _scramble(stream[0])


@njit(cache=True)
def _propose(bits: np.uint64) -> tuple[np.uint64, float]:
    """Choose a layer with the low bits, and a signed point across it with the high ones."""
    layer = bits & np.uint64(_LAYERS - 1)
    return layer, float(np.int64(bits) >> 11) * 2.0**-52 * _WIDTHS[layer]


@njit(cache=True)
def uniform(stream: Stream) -> float:
    """Draw from the uniform distribution, never 0 or 1."""
    return (float(np.int64(_next(stream) >> np.uint64(12))) + 0.5) * 2.0**-52


@njit(cache=True)
def _accept(bits: np.uint64, stream: Stream) -> float:
    """Return the proposal in ``bits`` if it lies under the density, or else a later one."""
    while True:
        layer, x = _propose(bits)
        above = layer + np.uint64(1)
        if abs(x) < _WIDTHS[above]:
            return x
        if layer == 0:
            while True:
                beyond = -math.log(uniform(stream)) / _TAIL
                if beyond**2 < -2 * math.log(uniform(stream)):
                    return math.copysign(_TAIL + beyond, x)
        height = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[above] - _HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
            return x
        bits = _next(stream)


@njit(cache=True)
def normal(stream: Stream) -> float:
    """Draw one standard normal."""
    return _accept(_next(stream), stream)


@njit(cache=True, nogil=True)
def fill_normal(out: Array, stream: Stream) -> None:
    """Fill the vector ``out`` with standard normals."""
    first = stream[0] + _INCREMENT
    stream[0] += np.uint64(out.size) * _INCREMENT
    # The first loop has no branch, so it vectorises; it leaves 0.4% of the draws to the second.
    for i in range(out.size):
        layer, x = _propose(_scramble(first + np.uint64(i) * _INCREMENT))
        out[i] = x if abs(x) < _WIDTHS[layer + np.uint64(1)] else np.inf
    for i in range(out.size):
        if out[i] == np.inf:
            out[i] = _accept(_scramble(first + np.uint64(i) * _INCREMENT), stream)
