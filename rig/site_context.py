"""What a service needs around it, for a test that runs it without a daemon."""

import uuid
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

from dyadlink.notices import Notices
from dyadlink.runtime.clock import now
from dyadlink.site.options import RunOptions
from dyadlink.site.service import SiteContext
from dyadlink.sync.session_clock import SessionClock


class MemoryRecorder:
    """In place of the recorder. `samples` has each stream's, as lists."""

    def __init__(self):
        self.path = Path("memory.xdf")
        self.forecast = SimpleNamespace(free_bytes=None, lasts_s=None)
        self.events = []
        self.saved_events = []
        self.is_refused = False
        self.markers = []
        self.samples = defaultdict(list)

    def add_event(self, event, local_s=None):
        self.events.append(event)

    def save_now(self):
        if not self.is_refused:
            self.saved_events = list(self.events)
        return not self.is_refused

    def add_marker(self, marker):
        self.markers.append(marker)

    def add_samples(self, stream, block):
        self.samples[stream.name].extend(block.data.T.tolist())


class MemoryOutlet:
    """In place of the site's marker stream on LSL."""

    def __init__(self):
        self.texts = []

    def push(self, text, local_s):
        self.texts.append(text)


def site_context(session, site, keys=None, duration_s=None, now=now, clock=None, recorder=None):
    """By default it has this computer's clock, and a `MemoryRecorder`."""
    return SiteContext(
        RunOptions(session, "", site, keys, Path("unused"), duration_s),
        uuid.uuid4().hex,
        now,
        clock or SessionClock(is_reference=not session.peers(site)),
        Notices(site),
        recorder or MemoryRecorder(),
    )
