"""What this site knows of another."""

import math

from dyadlink.analysis_online.speech.mel import N_BANDS
from dyadlink.config import Session, differences
from dyadlink.signals import GridLayout
from dyadlink.streaming.messages import Hello, SessionSnapshot, Signals, State
from dyadlink.streaming.reliable import ReliableReceiver, ReliableSender
from dyadlink.sync.peer.clock import ClockEstimate, PeerClock

SILENT_S = 1.5


class Peer:
    """The link's thread writes it; other threads read whole attributes."""

    def __init__(self, name: str, our_run: str) -> None:
        self.name = name
        self.hello: Hello | None = None
        self.layout: GridLayout = {}
        self._agreed_layout: GridLayout = {}
        # It came back with other channels than the session began with, and they are not taken.
        self.has_changed = False
        self.disagreement: str | None = None
        self.state: State | None = None
        self.heard_s = -math.inf
        self.hello_sent_s = -math.inf
        self.snapshot_sent_s = -math.inf
        self.snapshot: SessionSnapshot | None = None
        self.clock = PeerClock()
        self.estimate: ClockEstimate | None = None
        self.outgoing = ReliableSender(our_run)
        self.incoming = ReliableReceiver()

    def is_up(self, now_s: float) -> bool:
        return now_s - self.heard_s < SILENT_S

    @property
    def agrees(self) -> bool:
        """Whether its current process has introduced itself, with settings that match ours."""
        hello = self.hello
        state = self.state
        return bool(
            hello and state and hello.instance_id == state.instance_id and not self.disagreement
        )

    @property
    def has_ended(self) -> bool:
        return self.state is not None and self.state.phase == "ended"

    @property
    def session_id(self) -> str | None:
        """Of the session in which it said that it is recording."""
        state = self.state
        return state.start.session_id if state and state.start and not self.has_ended else None

    def handle_state(self, state: State, now_s: float) -> None:
        # A restarted peer keeps its clock. If its computer was restarted too, that shows as a jump.
        self.state = state
        self.heard_s = now_s
        if state.start is None:
            self.snapshot = None

    def handle_snapshot(self, recap: SessionSnapshot, session: Session) -> None:
        """Raises ValueError if it describes what a site cannot have."""
        if any(control.action == "play" for control in recap.controls):
            raise ValueError("a control that does not stand")
        for site, signals in recap.signals.items():
            _check_signals(site, signals, session)
        self.snapshot = recap

    def expect_signals(self, signals: Signals) -> None:
        """Takes what it had when the session began, which this site did not see."""
        self._agreed_layout = dict(signals)
        self._compare(self.hello)

    def handle_hello(self, hello: Hello, ours: Hello, session: Session, is_running: bool) -> None:
        """Takes its introduction. Raises ValueError if that describes what it cannot have."""
        different = differences(ours.settings, hello.settings)
        if not different:
            _check_signals(self.name, hello.signals, session)
        self.disagreement = (
            f"The session at {self.name} differs from ours: {'; '.join(different[:5])[:1000]}. "
            "Use the same session file and stimuli at every site."
            if different
            else None
        )
        if not is_running:
            self._agreed_layout = dict(hello.signals)
        self._compare(hello)
        self.hello = hello

    def _compare(self, hello: Hello | None) -> None:
        differs = bool(self.disagreement)
        self.has_changed = bool(
            hello and not differs and dict(hello.signals) != self._agreed_layout
        )
        self.layout = {} if differs or self.has_changed else self._agreed_layout


def _check_signals(site: str, signals: Signals, session: Session) -> None:
    for signal, channels in signals:
        participant = session.participants.get(signal.participant)
        if participant is None or participant.site != site:
            raise ValueError("a signal of somebody who is not there")
        if len({channel.name for channel in channels}) < len(channels):
            raise ValueError("two channels of one name")
        if signal.kind != "brain" and len(channels) != 1 + N_BANDS * session.analysis.trf.mel:
            raise ValueError("a sound with other rows than the session asks for")
