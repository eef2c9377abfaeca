"""What this site knows of another site."""

import math

from dyadlink.analysis_online.speech.mel import N_BANDS
from dyadlink.config import Session, differences
from dyadlink.signals import GridLayout
from dyadlink.streaming.messages import Hello, Message, SessionSnapshot, Signals, State
from dyadlink.streaming.reliable import ReliableReceiver, ReliableSender
from dyadlink.streaming.transport.incumbent import Incumbent
from dyadlink.sync.peer.clock import ClockEstimate, PeerClock

# A peer whose state, which comes five times a second, has not come for this long is down.
SILENT_S = 1.5
# Two processes of one site that are heard side by side for this long are both running.
SECOND_RUN_S = 1.0
# How much of a disagreement is shown.
MAX_DIFFERENCES = 5
MAX_DIFFERENCE_CHARS = 1000


class Peer:
    """One other site: its introduction, its state, its clock, and the markers to and from it.

    The link's thread writes it; other threads read whole attributes.
    """

    def __init__(self, name: str, our_instance_id: str) -> None:
        self.name = name
        self.hello: Hello | None = None
        # The signals that are accepted from it: none while it disagrees or has changed.
        self.layout: GridLayout = {}
        self._agreed_layout: GridLayout = {}
        # It came back with other channels than the session began with, which are not accepted.
        self.has_changed = False
        # How its settings differ from ours, as a message for the operator.
        self.disagreement: str | None = None
        self.state: State | None = None
        self._process: Incumbent[str] = Incumbent()
        # In local time: when its last state came, and when we last sent it these.
        self.heard_s = -math.inf
        self.hello_sent_s = -math.inf
        self.snapshot_sent_s = -math.inf
        self.snapshot: SessionSnapshot | None = None
        self.clock = PeerClock()
        self.estimate: ClockEstimate | None = None
        self.outgoing = ReliableSender(our_instance_id)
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
        """The id of the session that it is recording, if any."""
        state = self.state
        return state.start.session_id if state and state.start and not self.has_ended else None

    def is_from_another_run(self, message: Message, now_s: float) -> bool:
        """Whether a second process sends it, while the one that we know is still heard."""
        if isinstance(message, State):
            is_known = self._process.hear(message.instance_id, now_s)
            if is_known and message.phase == "ended":
                self._process.vacate()
            return not is_known
        return isinstance(message, Hello) and message.instance_id == self._process.rival(now_s)

    def second_run(self, now_s: float) -> str | None:
        """Returns the `instance_id` of a process that runs beside the one that we know."""
        rival = self._process.rival(now_s)
        return rival if rival and self._process.overlap_s() > SECOND_RUN_S else None

    def handle_state(self, state: State, now_s: float) -> None:
        # A restarted peer keeps its clock. If its computer was restarted too, that shows as a jump.
        self.state = state
        self.heard_s = now_s
        if state.start is None:
            self.snapshot = None

    def handle_snapshot(self, snapshot: SessionSnapshot, session: Session) -> None:
        """Raises ValueError if it describes what a site cannot have."""
        if any(control.action == "play" for control in snapshot.controls):
            raise ValueError("a stimulus among the active controls")
        for site, signals in snapshot.signals.items():
            _check_signals(site, signals, session)
        self.snapshot = snapshot

    def expect_signals(self, signals: Signals) -> None:
        """Sets the signals that it had at the session's start, which this site did not see."""
        self._agreed_layout = dict(signals)
        self._update_layout(self.hello)

    def handle_hello(self, hello: Hello, ours: Hello, session: Session, is_running: bool) -> None:
        """Compares its introduction with `ours`. Raises ValueError on signals it cannot have."""
        different = differences(ours.settings, hello.settings)
        if different:
            listed = "; ".join(different[:MAX_DIFFERENCES])[:MAX_DIFFERENCE_CHARS]
            self.disagreement = (
                f"The session at {self.name} differs from ours: {listed}. Use the same session "
                "file and stimuli at every site."
            )
        else:
            _check_signals(self.name, hello.signals, session)
            self.disagreement = None
        if not is_running:
            self._agreed_layout = dict(hello.signals)
        self._update_layout(hello)
        self.hello = hello

    def _update_layout(self, hello: Hello | None) -> None:
        if self.disagreement:
            self.has_changed = False
            self.layout = {}
            return
        self.has_changed = hello is not None and dict(hello.signals) != self._agreed_layout
        self.layout = {} if self.has_changed else self._agreed_layout


def _check_signals(site: str, signals: Signals, session: Session) -> None:
    """Raises ValueError unless the session file allows that site these signals."""
    n_speech_rows = 1 + N_BANDS if session.analysis.trf.mel else 1  # the envelope, then mel bands
    for signal, channels in signals:
        participant = session.participants.get(signal.participant)
        if participant is None or participant.site != site:
            raise ValueError("a signal of somebody who is not there")
        if len({channel.name for channel in channels}) < len(channels):
            raise ValueError("two channels of one name")
        if signal.kind != "brain" and len(channels) != n_speech_rows:
            raise ValueError("speech features with other rows than the session asks for")
