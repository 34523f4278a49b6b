r"""Brownian motion in a box, reflected so that no flux crosses a wall.

Divided by ``sqrt(2 nu)``, x1 and alpha are unit Brownian motions with correlation r. A shear
makes them independent, turns the box into a parallelogram, and turns the conormal reflection
into an ordinary mirror. So a Gaussian step that bounces like a billiard ball is exact at a wall,
however long it is. It errs only when the path winds round a corner on its way, and the number
of windings of a Brownian bridge has a known law, from which we draw.

A pair ``(a, b)`` here is a scaled position in x1 and alpha, inside ``[0, width] x [0, height]``.
"""

import math

import numpy as np
from numpy.random import Generator

from spillover.model.parameters import Array
from spillover.numerics import compiled

# A step is split until a second corner is three standard deviations away.
_STEPS_ACROSS = 6.0
# More pieces would be needed only by a step that crosses the box ten times over.
_MOST_PIECES = 4096
# After this many relaxation times a path is equally likely to be anywhere.
_RELAXATION_TIMES = 16.0
# Beyond this correlation the shear is all but singular, and the path runs along a line.
_MAX_CORRELATION = 1 - 1e-7
# The sharpest corner takes 7,000 bounces, so only rounding can keep a step going for longer.
_MOST_BOUNCES = 100_000


@compiled(error_model="numpy")
def _fold(x: float, width: float) -> float:
    """Mirror ``x`` into ``[0, width]``, as often as it takes."""
    period = 2 * width
    return abs(x - period * np.rint(x * (1 / period)))


@compiled(error_model="numpy")
def _bounce(
    a: float, b: float, da: float, db: float, width: float, height: float, r: float
) -> tuple[float, float]:
    """Travel by ``(da, db)``, turning along the conormal at each wall met."""
    for _ in range(_MOST_BOUNCES):
        if 0 <= a + da <= width and 0 <= b + db <= height:
            return a + da, b + db
        wall_a, wall_b = width if da > 0 else 0.0, height if db > 0 else 0.0
        share_a = (wall_a - a) / da if da != 0 else np.inf
        share_b = (wall_b - b) / db if db != 0 else np.inf
        if share_a < share_b:
            a, b = wall_a, min(max(b + share_a * db, 0.0), height)
            da, db = (1 - share_a) * -da, (1 - share_a) * (db - 2 * r * da)
        else:
            a, b = min(max(a + share_b * da, 0.0), width), wall_b
            da, db = (1 - share_b) * (da - 2 * r * db), (1 - share_b) * -db
    return a, b


@compiled(error_model="numpy")
def _misses_corner(
    a: float, b: float, da: float, db: float, reach: float, shape: tuple[float, float, float]
) -> bool:
    """Tell cheaply that `_step` would only bounce, as most steps far from a corner do.

    ``reach`` is the exponential draw times the duration. In `_step`, ``radii`` is at least the
    inner product of the step's two ends, and this is that product.
    """
    width, height, r = shape
    a, b = a - (0.0 if 2 * a < width else width), b - (0.0 if 2 * b < height else height)
    return 2 * ((a - r * b) * (a + da) + (b - r * a) * (b + db)) >= reach * (1 - r * r)


@compiled(error_model="numpy")
def _step(
    a: float,
    b: float,
    da: float,
    db: float,
    duration: float,
    exponential: float,
    shape: tuple[float, float, float],
    rng: Generator,
) -> tuple[float, float]:
    """Reflect a step that has at most one corner in reach."""
    width, height, r = shape
    corner_a, sign_a = (0.0, 1.0) if 2 * a < width else (width, -1.0)
    corner_b, sign_b = (0.0, 1.0) if 2 * b < height else (height, -1.0)
    # The free step in sheared coordinates, with the corner at the origin and a wall along x.
    lean, upright = r * sign_a * sign_b, math.sqrt(1 - r * r)
    y0, y1 = sign_b * (b - corner_b), sign_b * (b + db - corner_b)
    x0 = (sign_a * (a - corner_a) - lean * y0) / upright
    x1 = (sign_a * (a + da - corner_a) - lean * y1) / upright
    radii = math.sqrt((x0 * x0 + y0 * y0) * (x1 * x1 + y1 * y1))
    gap = (radii + x0 * x1 + y0 * y1) / duration
    # With E exponential and C Cauchy, the bridge can turn through any angle up to
    # acosh(1 + (E - gap) duration / radii) / |C|, in the direction of C's sign.
    excess = exponential - gap
    if not excess > 0:
        return _bounce(a, b, da, db, width, height, r)
    opening = math.acos(-lean)
    if radii <= 1e-100 * duration:
        angle = opening * rng.random()
    else:
        cauchy = math.tan(math.pi * (rng.random() - 0.5))
        reach = math.acosh(1 + excess * duration / radii) / abs(cauchy)
        side, turn = math.copysign(1.0, cauchy), math.atan2(x0 * y1 - y0 * x1, x0 * x1 + y0 * y1)
        windings = np.floor((reach - side * turn + math.pi) / (2 * math.pi))
        if windings == 0:
            return _bounce(a, b, da, db, width, height, r)
        angle = _fold(math.atan2(y0, x0) + turn + 2 * math.pi * side * windings, opening)
    radius = math.hypot(x1, y1)
    da, db = sign_a * radius * math.sin(opening - angle), sign_b * radius * math.sin(angle)
    return _bounce(corner_a, corner_b, da, db, width, height, r)


@compiled(error_model="numpy")
def _long_step(
    a: float, b: float, duration: float, shape: tuple[float, float, float], rng: Generator
) -> tuple[float, float]:
    """Draw a step in pieces, each of which has at most one corner within reach."""
    width, height, r = shape
    slowest_rate = (1 - abs(r)) * (math.pi / max(width, height)) ** 2 / 2
    if slowest_rate * duration > _RELAXATION_TIMES:
        return width * rng.random(), height * rng.random()
    shortest = duration / _MOST_PIECES
    while duration > 0:
        clearance = max(min(a, width - a), min(b, height - b))
        safe = (max(min(width, height), 2 * clearance) / _STEPS_ACROSS) ** 2
        piece = min(duration, max(safe, shortest))
        da = math.sqrt(piece) * rng.standard_normal()
        db = r * da + math.sqrt(piece * (1 - r * r)) * rng.standard_normal()
        if piece > safe:
            a, b = _bounce(a, b, da, db, width, height, r)
        else:
            a, b = _step(a, b, da, db, piece, rng.standard_exponential(), shape, rng)
        duration -= piece
    return a, b


@compiled(error_model="numpy")
def _advance_pair(
    a: Array,
    b: Array,
    first: Array,
    second: Array,
    duration: float,
    shape: tuple[float, float, float],
    rng: Generator,
) -> None:
    """Move every path of a correlated pair of axes, given two independent normals for each."""
    width, height, r = shape
    sd, upright = math.sqrt(duration), math.sqrt(1 - r * r)
    if abs(r) > _MAX_CORRELATION:
        for i in range(a.size):
            room_b = b[i] if r > 0 else height - b[i]
            back, ahead = min(a[i], room_b), min(width - a[i], height - room_b)
            if back + ahead > 0:
                move = _fold(back + sd * first[i], back + ahead) - back
                a[i], b[i] = a[i] + move, b[i] + math.copysign(1.0, r) * move
    elif sd * _STEPS_ACROSS > min(width, height):
        for i in range(a.size):
            a[i], b[i] = _long_step(a[i], b[i], duration, shape, rng)
    else:
        for i in range(a.size):
            da, db = sd * first[i], sd * (r * first[i] + upright * second[i])
            exponential = rng.standard_exponential()
            if not _misses_corner(a[i], b[i], da, db, exponential * duration, shape):
                a[i], b[i] = _step(a[i], b[i], da, db, duration, exponential, shape, rng)
            else:
                a[i], b[i] = _bounce(a[i], b[i], da, db, width, height, r)


@compiled(error_model="numpy")
def _draw(out: Array, rng: Generator, antithetic: bool) -> None:
    for i in range(out.size):
        out[i] = -out[i - 1] if antithetic and i % 2 else rng.standard_normal()


@compiled(error_model="numpy")
def walk(
    out: Array,
    start: Array,
    bounds: Array,
    speeds: Array,
    r: float,
    times: Array,
    rng: Generator,
    size: int,
    antithetic: bool,
) -> None:
    """Fill ``out``, of shape (3, times, paths), with the positions of reflected paths.

    Each group of ``size`` paths has its own row of ``times``. ``speeds`` holds ``sqrt(2 nu)``
    for each axis. Antithetic paths are neighbours.
    """
    widths = (bounds[:, 1] - bounds[:, 0]) / speeds
    position, noise = np.empty((3, size)), np.empty((3, size))
    for group in range(len(times)):
        first = group * size
        count = min(size, out.shape[2] - first)
        for axis in range(3):
            position[axis] = (start[axis] - bounds[axis, 0]) / speeds[axis]
        for k in range(times.shape[1]):
            duration = times[group, k] - (times[group, k - 1] if k else 0.0)
            sd = math.sqrt(duration)
            for axis in range(3):
                if speeds[axis] > 0 and duration > 0:
                    here, normals = position[axis, :count], noise[axis, :count]
                    _draw(normals, rng, antithetic)
                    if r == 0 or axis == 1:
                        width = widths[axis]
                        for i in range(count):
                            here[i] = _fold(here[i] + sd * normals[i], width)
            if r != 0 and duration > 0:
                a, b = position[0, :count], position[2, :count]
                shape = (widths[0], widths[2], r)
                _advance_pair(a, b, noise[0, :count], noise[2, :count], duration, shape, rng)
            for axis in range(3):
                here, row = position[axis, :count], out[axis, k, first : first + count]
                low, high, speed = bounds[axis, 0], bounds[axis, 1], speeds[axis]
                if speed > 0 and times[group, k] > 0:
                    for i in range(count):
                        row[i] = min(max(low + speed * here[i], low), high)
                else:
                    row[:] = start[axis]
