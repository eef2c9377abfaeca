"""Assesses the whole session while it runs, from what every site tells of its own runs."""

from collections.abc import Callable

from msgspec.structs import replace

from dyadlink.assessment.facts import BlockProgress
from dyadlink.monitor.status import AssessedSession
from dyadlink.notices import Code
from dyadlink.site.assessment.alarms import SignalAlarms
from dyadlink.site.assessment.merging import session_facts
from dyadlink.site.assessment.own_run import OwnRun
from dyadlink.site.assessment.runs import (
    MAX_RUNS,
    RunFacts,
    SharedRuns,
    decode_runs,
    encode_runs,
    shared_run,
)
from dyadlink.site.service import Periodic, Service, SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.peer import Peer

UPDATE_EVERY_S = 0.5
# Until then the first samples and the peers' first news are on their way, so nothing is shown.
FIRST_VERDICT_S = 3.0


class LiveAssessment(Service):
    """Tells the peers of this run, keeps theirs, and gives all to the function that a report uses.

    `blocks` returns the protocol's progress in so many seconds. `show` gets each new assessment,
    and `latest` is the last of them. After `end`, that is of the whole of this site's session.
    """

    def __init__(
        self,
        context: SiteContext,
        link: Link,
        own_run: OwnRun,
        blocks: Callable[[float], tuple[BlockProgress, ...]],
        show: Callable[[AssessedSession], None],
    ) -> None:
        self._context = context
        self._link = link
        self._own_run = own_run
        self._blocks = blocks
        self._show = show
        self._updates = Periodic(UPDATE_EVERY_S)
        self._alarms = SignalAlarms(context.notices)
        self._runs: dict[str, RunFacts] = {}  # all but this one, by their instance ids
        self._payloads: dict[str, bytes] = {}  # the last that was read of each peer
        self.latest: AssessedSession | None = None

    def step(self, now_s: float) -> None:
        context = self._context
        span = context.clock.span
        # The peers may leave at any moment after the stop, and must have heard the last.
        is_ending = span is not None and context.clock.to_session(now_s) >= span.stop_s
        if not (self._updates.is_due(now_s) or is_ending):
            return
        self._own_run.observe(now_s)
        if span is None:
            return
        sources = self._own_run.sources
        marked = {data.participant: data.marked_channels for data in sources.marks()}
        self._alarms.update(sources.signals(), marked)
        own = self._exchange(now_s)
        if own.until_s >= FIRST_VERDICT_S and not is_ending:
            self._assess(own, now_s, is_over=False)

    def end(self) -> None:
        now_s = self._context.now()
        self._own_run.observe(now_s)
        self._assess(self._exchange(now_s), now_s, is_over=True)

    def _exchange(self, now_s: float) -> RunFacts:
        """Reads the peers' news, and tells them ours. Returns this run."""
        context = self._context
        start = self._link.state.start
        assert start is not None
        peers = self._link.peers.values()
        for peer in peers:
            self._read(peer, start.session_id)
        own = self._own_run.facts()
        running = {peer.state.instance_id for peer in peers if peer.state and peer.is_up(now_s)}
        over = [run for run in self._runs.values() if run.instance_id not in running]
        runs = [shared_run(context.session, own), *over]
        self._link.update_state(runs=encode_runs(SharedRuns(start.session_id, runs)))
        return own

    def _read(self, peer: Peer, session_id: str) -> None:
        context = self._context
        payload = peer.state.runs if peer.state else b""
        if not payload or payload == self._payloads.get(peer.name):
            return
        self._payloads[peer.name] = payload
        try:
            shared = decode_runs(payload, context.session)
        except ValueError:
            context.notices.warning(
                Code.PEER_INVALID_MESSAGE,
                f"What site {peer.name} tells of its data cannot be read, so they are not checked "
                "here.",
                "Check that both sites run the same dyadlink.",
                subject=peer.name,
            )
            return
        if shared.session_id != session_id:
            return
        for run in shared.runs:
            if run.site == peer.name:
                self._own_run.sources.compare(run.spectra)
            known = self._runs.get(run.instance_id)
            if known is None:
                is_wanted = (
                    run.instance_id != context.instance_id and len(self._runs) < MAX_RUNS - 1
                )
            else:  # a site's own word is newer than another's copy of it
                is_wanted = run.until_s > known.until_s or run is shared.runs[0]
            if is_wanted:
                self._runs[run.instance_id] = replace(run, spectra=())

    def _assess(self, own: RunFacts, now_s: float, is_over: bool) -> None:
        peers = self._link.peers.values()
        connected = [peer for peer in peers if peer.state and peer.is_up(now_s)]
        restarting = [peer.name for peer in connected if peer.state and not peer.state.start]
        runs = [own, *self._runs.values()]
        facts = session_facts(self._context.session, runs, restarting, own.until_s)
        facts = replace(facts, is_over=is_over, blocks=self._blocks(own.until_s))
        running = {own.instance_id, *(peer.state.instance_id for peer in connected if peer.state)}
        faults = [one for run in runs if run.instance_id in running for one in run.channel_faults]
        self.latest = AssessedSession.of(facts, faults)
        self._show(self.latest)
