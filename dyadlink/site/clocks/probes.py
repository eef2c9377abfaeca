"""Records the clock probes of each peer, from which an export fits the clocks offline."""

from collections import deque

import numpy as np

from dyadlink.recording.clock_streams import probes_stream
from dyadlink.runtime.threads import drain
from dyadlink.signals import Block
from dyadlink.site.service import SiteContext
from dyadlink.streaming.messages import Start
from dyadlink.streaming.peer import Peer
from dyadlink.sync.peer.clock import ClockProbe

# Probes from before the start let an offline fit be as good at the first sample as later.
MAX_HELD_PROBES = 3000


class ProbeRecorder:
    """Holds a peer's probes back until both sites are in the session. The link's thread owns it."""

    def __init__(self, context: SiteContext) -> None:
        peers = context.session.peers(context.site)
        self._recorder = context.recorder
        self._streams = {peer: probes_stream(peer) for peer in peers}
        self._held = {peer: deque[ClockProbe](maxlen=MAX_HELD_PROBES) for peer in peers}

    def add(self, peer: Peer, probe: ClockProbe, start: Start | None) -> None:
        """Adds a probe that `peer.clock` has been given. `start` is this site's, if it has one."""
        held = self._held[peer.name]
        held.append(probe)
        if start and peer.state and peer.state.start == start and peer.is_up(probe.received_s):
            probes = np.array(drain(held)).T  # (the four times of a probe, probes)
            received_s = probes[3]
            self._recorder.add_samples(self._streams[peer.name], Block(probes, received_s))
        # Until a site has joined, its clock need not be the session's: it may have been rebooted.
        while len(held) > len(peer.clock):
            held.popleft()
