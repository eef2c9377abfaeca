"""Where a participant's channels go in a drawing of the head from above, nose up, of radius 1."""

from functools import cached_property

import numpy as np

from dyadlink.signals import Channel, Floats

# The middle of the sphere on which MNE puts a cap, in head coordinates.
USUAL_CENTRE_M = (0.0, 0.0, 0.04)
PLAUSIBLE_RADIUS_M = (0.06, 0.15)
# With fewer places, neither a sphere nor the scalp between them can be made out.
MIN_PLACES = 12
MAP_SIDE = 41
# The outermost sensor lies this far out, at the most.
RIM = 0.94


class Head:
    """`xy` is (channels, 2). Where most have no position, they stand in a ring, in their order."""

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        places = np.array([c.loc[:3] if len(c.loc) >= 3 else (0, 0, 0) for c in channels], float)
        self._placed = placed = np.isfinite(places).all(axis=1) & places.any(axis=1)
        n_places = len(np.unique(places[placed], axis=0))
        self.has_positions = bool(
            2 * placed.sum() > len(channels) and n_places >= min(2, len(placed))
        )
        self.has_map = self.has_positions and n_places >= MIN_PLACES
        angles = 2 * np.pi * (np.arange(len(channels)) + 0.5) / len(channels)
        self.xy: Floats = 0.8 * np.column_stack([np.sin(angles), np.cos(angles)])
        if self.has_positions:
            is_meg = any(channel.type in ("mag", "grad") for channel in channels)
            centre = _fitted_centre(places[placed]) if self.has_map else None
            usual = np.zeros(3) if is_meg else np.array(USUAL_CENTRE_M)
            self.xy[placed] = _flatten(places[placed] - (usual if centre is None else centre))
            across = np.linspace(-1, 1, np.count_nonzero(~placed) + 2)[1:-1]
            self.xy[~placed] = np.column_stack([across, np.full(len(across), -1.12)])

    def interpolate(self, values: Floats) -> Floats:
        """A map from -1 to 1 as (y, x). It is NaN where the nearest sensors have no value."""
        values = values[self._placed]
        known = np.isfinite(values)
        weight = self._weights @ known
        with np.errstate(invalid="ignore", divide="ignore"):
            image = np.where(
                weight > 0.3, self._weights @ np.where(known, values, 0) / weight, np.nan
            )
        return image.reshape(MAP_SIDE, MAP_SIDE)

    @cached_property
    def _weights(self) -> Floats:
        """Weighted means of near sensors, which never give a value beyond those measured."""
        side = np.linspace(-1, 1, MAP_SIDE)
        pixels = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 1, 2)
        xy = self.xy[self._placed]
        squares = ((pixels - xy) ** 2).sum(axis=2)
        spacing_squared = np.pi / len(np.unique(xy.round(3), axis=0))
        weights = np.exp(-(squares - squares.min(axis=1, keepdims=True)) / (0.5 * spacing_squared))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


def _fitted_centre(places: Floats) -> Floats | None:
    terms = np.column_stack([2 * places, np.ones(len(places))])
    *centre, rest = np.linalg.lstsq(terms, (places**2).sum(axis=1), rcond=None)[0]
    radius_m = np.sqrt(max(0.0, rest + np.dot(centre, centre)))
    return np.array(centre) if PLAUSIBLE_RADIUS_M[0] < radius_m < PLAUSIBLE_RADIUS_M[1] else None


def _flatten(places: Floats) -> Floats:
    """The distance from the middle is the angle from the vertex."""
    x, y, z = places.T
    down = np.arctan2(np.hypot(x, y), z)
    around = np.arctan2(y, x)
    radii = RIM * down / max(down.max(), np.pi / 2)
    return np.column_stack([radii * np.cos(around), radii * np.sin(around)])
