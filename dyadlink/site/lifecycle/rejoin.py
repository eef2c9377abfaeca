"""The snapshot that tells a restarted site of the session so far."""

from collections import Counter

from dyadlink.analysis_online.summary.blocks import MAX_PENDING_BOUNDARIES, BlockRules
from dyadlink.config import Session
from dyadlink.signals import SessionMarker
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import Control, SessionSnapshot, Signals

# A snapshot has the latest block markers: well within what the engine holds and a message may be.
MAX_MARKERS = MAX_PENDING_BOUNDARIES // 2
MAX_BYTES = 1_000_000
# What a marker takes in a message besides its texts.
MARKER_OVERHEAD_BYTES = 40


class SnapshotKeeper:
    """Keeps current the snapshot that the link offers to a site that joins late.

    A snapshot has each site's signals, the controls in force, and the markers that begin or end an
    experimental block. `joined_by` is the one that this site was sent, if it joined late itself.
    """

    def __init__(
        self, session: Session, site: str, link: Link, joined_by: SessionSnapshot | None
    ) -> None:
        self._link = link
        self._rules = BlockRules(session.analysis.blocks)
        self._signals = joined_by.signals if joined_by else _signals_by_site(site, link)
        self._block_markers: list[SessionMarker] = []
        self._n_bytes = 0
        self._missed = list(joined_by.markers) if joined_by else []
        # Those from after this site was lost are on their way as ordinary markers too.
        self._expected_again = Counter(self._missed)

    def update(self, markers: list[SessionMarker], controls: list[Control]) -> list[SessionMarker]:
        """Adds the new markers and the controls in force. Returns the markers for the engine.

        Those are the ones that this site missed, at the first call, and the new ones, each once.
        """
        for_engine = self._missed
        self._missed = []
        for marker in markers:
            if self._expected_again[marker]:
                self._expected_again[marker] -= 1
            else:
                for_engine.append(marker)
        block_markers = [marker for marker in for_engine if self._rules.boundary(0.0, marker.text)]
        offered = self._link.snapshot
        if block_markers or offered is None or offered.controls != controls:
            self._remember(block_markers)
            snapshot = SessionSnapshot(self._signals, controls, list(self._block_markers))
            self._link.offer_snapshot(snapshot)
        return for_engine

    def _remember(self, markers: list[SessionMarker]) -> None:
        self._block_markers += markers
        self._n_bytes += sum(_size_bytes(marker) for marker in markers)
        while len(self._block_markers) > MAX_MARKERS or self._n_bytes > MAX_BYTES:
            oldest = self._block_markers.pop(0)
            self._n_bytes -= _size_bytes(oldest)


def _signals_by_site(site: str, link: Link) -> dict[str, Signals]:
    hellos = {name: peer.hello for name, peer in link.peers.items()}
    hellos[site] = link.hello
    return {name: hello.signals for name, hello in hellos.items() if hello}


def _size_bytes(marker: SessionMarker) -> int:
    texts = marker.text + marker.site + marker.source + marker.fingerprint
    return MARKER_OVERHEAD_BYTES + len(texts.encode())
