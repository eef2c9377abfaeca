"""Projects sensor positions onto a drawing of the head: seen from above, nose up, of radius 1."""

from functools import cached_property

import numpy as np

from dyadlink.signals import Channel, Flags, Floats

# The centre of the sphere on which MNE puts a cap, in head coordinates.
DEFAULT_EEG_CENTRE_M = (0.0, 0.0, 0.04)
PLAUSIBLE_RADIUS_M = (0.06, 0.15)
# With fewer distinct positions, no sphere can be fitted and no map can be interpolated.
MIN_MAP_POSITIONS = 12
# In head radii: the outermost sensor, the fallback ring, and the row of unplaced channels.
MAX_SENSOR_RADIUS = 0.94
RING_RADIUS = 0.8
UNPLACED_Y = -1.12
# The width and height of an interpolated map, in pixels.
MAP_SIDE = 41
# Sensors with this fraction of a pixel's highest weight are its nearest: a helmet has three at
# each place.
NEAREST_WEIGHT = 0.999


class Head:
    """The 2D layout of one participant's channels, by an azimuthal equidistant projection.

    Channels with no position are put in a row below the head. If most have none, all are put on a
    ring, in their order.
    """

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        positions_m = np.array([_position_m(channel) for channel in channels], float)
        # (channels,): which ones have a position.
        self.is_placed = np.isfinite(positions_m).all(axis=1) & positions_m.any(axis=1)
        placed_m = positions_m[self.is_placed]
        n_distinct = len(np.unique(placed_m, axis=0))
        most_are_placed = 2 * len(placed_m) > len(channels)
        self.has_positions = most_are_placed and n_distinct >= min(2, len(channels))
        self.has_map = self.has_positions and n_distinct >= MIN_MAP_POSITIONS
        # (channels, 2), in head radii: x to the right, and y towards the nose.
        self.xy: Floats = _ring(len(channels))
        if self.has_positions:
            centre_m = _fit_sphere_centre(placed_m) if self.has_map else None
            if centre_m is None:
                centre_m = _default_centre_m(channels)
            self.xy[self.is_placed] = _project(placed_m - centre_m)
            self.xy[~self.is_placed] = _row_below(len(channels) - len(placed_m))

    def interpolate(self, values: Floats) -> Floats:
        """Returns a map of (channels,) values as (y, x) pixels, each axis from -1 to 1.

        It is for the live monitor, whose browser draws the map; reports use `topomaps`. A pixel is
        NaN if its nearest sensor has no value, so the neighbours never paint over a missing one.
        """
        placed = values[self.is_placed]
        is_finite = np.isfinite(placed)
        total_weight = self._weights @ is_finite
        with np.errstate(invalid="ignore", divide="ignore"):
            means = self._weights @ np.where(is_finite, placed, 0) / total_weight
        pixels = np.where(self._is_nearest @ is_finite, means, np.nan)
        return pixels.reshape(MAP_SIDE, MAP_SIDE)

    @cached_property
    def _is_nearest(self) -> Flags:
        """(pixels, placed channels)."""
        highest = self._weights.max(axis=1, keepdims=True)
        return np.asarray(self._weights >= NEAREST_WEIGHT * highest)

    @cached_property
    def _weights(self) -> Floats:
        """(pixels, placed channels), of a Gaussian kernel about as wide as the sensors' spacing.

        Each row sums to 1, so a map never goes beyond the measured values.
        """
        side = np.linspace(-1, 1, MAP_SIDE)
        pixels = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 1, 2)
        xy = self.xy[self.is_placed]
        squared_distances = ((pixels - xy) ** 2).sum(axis=2)
        beyond_nearest = squared_distances - squared_distances.min(axis=1, keepdims=True)
        area_per_sensor = np.pi / len(np.unique(xy.round(3), axis=0))
        weights = np.exp(-beyond_nearest / (0.5 * area_per_sensor))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


def _position_m(channel: Channel) -> tuple[float, ...]:
    return channel.loc[:3] if len(channel.loc) >= 3 else (0, 0, 0)


def _ring(n_channels: int) -> Floats:
    angles = 2 * np.pi * (np.arange(n_channels) + 0.5) / n_channels
    return np.asarray(RING_RADIUS * np.column_stack([np.sin(angles), np.cos(angles)]))


def _row_below(n_channels: int) -> Floats:
    x = np.linspace(-1, 1, n_channels + 2)[1:-1]
    return np.column_stack([x, np.full(n_channels, UNPLACED_Y)])


def _default_centre_m(channels: tuple[Channel, ...]) -> Floats:
    is_meg = any(channel.type in ("mag", "grad") for channel in channels)
    return np.zeros(3) if is_meg else np.array(DEFAULT_EEG_CENTRE_M)


def _fit_sphere_centre(positions_m: Floats) -> Floats | None:
    """Fits a sphere by linear least squares. Returns None unless it is about as large as a head."""
    # |p|² = 2 p·c + (r² - |c|²), which is linear in the centre c and in the bracket.
    terms = np.column_stack([2 * positions_m, np.ones(len(positions_m))])
    solution = np.linalg.lstsq(terms, (positions_m**2).sum(axis=1), rcond=None)[0]
    centre_m = solution[:3]
    radius_m = np.sqrt(max(0.0, solution[3] + np.dot(centre_m, centre_m)))
    smallest_m, largest_m = PLAUSIBLE_RADIUS_M
    return centre_m if smallest_m < radius_m < largest_m else None


def _project(positions_m: Floats) -> Floats:
    """Turns (sensors, 3) into (sensors, 2). The radius is the angle from the vertex, scaled."""
    x, y, z = positions_m.T
    polar_angles = np.arctan2(np.hypot(x, y), z)
    azimuths = np.arctan2(y, x)
    radii = MAX_SENSOR_RADIUS * polar_angles / max(polar_angles.max(), np.pi / 2)
    return np.column_stack([radii * np.cos(azimuths), radii * np.sin(azimuths)])
