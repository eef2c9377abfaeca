"""What a restarted site must be told of the session so far, and what it does with it."""

from collections import Counter

from dyadlink.analysis_online.summary.blocks import MAX_PENDING_BOUNDARIES, BlockRules
from dyadlink.config import Session
from dyadlink.signals import SessionMarker
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import Control, SessionSnapshot

# The latest markers of blocks, well within what the engine holds and what a message may be.
MAX_MARKERS = MAX_PENDING_BOUNDARIES // 2
MAX_BYTES = 1_000_000
# What a marker takes besides its texts.
MARKER_BYTES = 40


class SnapshotKeeper:
    """Keeps the link's recap current. `heard` is the one that this site joined by, if any."""

    def __init__(
        self, session: Session, site: str, link: Link, heard: SessionSnapshot | None
    ) -> None:
        assert link.hello is not None
        self._link = link
        self._rules = BlockRules(session.analysis.blocks)
        hellos = {name: peer.hello for name, peer in link.peers.items()} | {site: link.hello}
        own = {name: hello.signals for name, hello in hellos.items() if hello}
        self._signals = heard.signals if heard else own
        self._markers: list[SessionMarker] = []
        self._bytes = 0
        self._earlier = list(heard.markers) if heard else []
        # Those that came after this site was lost are on their way as ordinary markers too.
        self._recalled = Counter(self._earlier)

    def step(self, markers: list[SessionMarker], controls: list[Control]) -> list[SessionMarker]:
        """Takes the new markers and the standing controls. Gives the engine's markers."""
        taken = self._earlier
        self._earlier = []
        for marker in markers:
            if self._recalled[marker]:
                self._recalled[marker] -= 1
            else:
                taken.append(marker)
        new = [marker for marker in taken if self._rules.boundary(0.0, marker.text)]
        recap = self._link.snapshot
        if new or recap is None or recap.controls != controls:
            self._remember(new)
            self._link.snapshot = SessionSnapshot(self._signals, controls, list(self._markers))
        return taken

    def _remember(self, markers: list[SessionMarker]) -> None:
        self._markers += markers
        self._bytes += sum(map(_size, markers))
        while len(self._markers) > MAX_MARKERS or self._bytes > MAX_BYTES:
            self._bytes -= _size(self._markers.pop(0))


def _size(marker: SessionMarker) -> int:
    texts = (marker.text, marker.site, marker.source, marker.fingerprint)
    return MARKER_BYTES + len("".join(texts).encode())
