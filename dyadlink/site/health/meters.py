"""What an operator wants to see move: the sound's levels, and each stream's count on disk."""

from collections.abc import Iterable, Mapping

# The recorder writes twice a second, and a sample clock may hold samples back for a moment.
STALLED_S = 2.0


class StallDetector:
    """Watches the counts of samples on disk, which every fault on their way there stops."""

    def __init__(self) -> None:
        self._grew: dict[str, tuple[int, float]] = {}

    def stalled(self, names: Iterable[str], counts: Mapping[str, int], now_s: float) -> list[str]:
        for name in names:
            count = counts.get(name, 0)
            if name not in self._grew or count != self._grew[name][0]:
                self._grew[name] = (count, now_s)
        return [name for name, (_, at_s) in self._grew.items() if now_s - at_s > STALLED_S]
