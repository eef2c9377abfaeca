"""Gathers the `RunFacts` of this process, from the site's services."""

import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from dyadlink.acquisition.assessors import SignalReport
from dyadlink.assessment.duplicates import SecondSpectrum
from dyadlink.assessment.facts import (
    AudioPathFacts,
    LinkOutage,
    RouteSpan,
    TimedProblem,
    TimeSpan,
)
from dyadlink.assessment.quality import OperatorMark, SignalKind, SignalQuality
from dyadlink.assessment.spans import intersection, union
from dyadlink.monitor.status import ChannelFault, MarkableData
from dyadlink.notices import Code, Notice
from dyadlink.recording.events import NoticeEvent
from dyadlink.runtime.threads import drain
from dyadlink.site.assessment.runs import MAX_SIGNAL_SPANS, RunFacts, compacted, few_spans
from dyadlink.site.markers import MarkerBus
from dyadlink.site.service import SiteContext
from dyadlink.streaming.audio.route_history import route_spans
from dyadlink.streaming.audio.routing import OFF_DB
from dyadlink.streaming.messages import Control, VoiceHealth

# Of each code, the problems with so many subjects are kept. The recording has them all.
MAX_PROBLEMS_PER_CODE = 4
MAX_TEXT_CHARS = 400
# Past so many controls, the history of the routes begins with those that were in force by then.
MAX_CONTROLS = 500


@dataclass(frozen=True)
class RunSources:
    """Where the facts are read, in the main thread. `unsynchronised` is in session time.

    `compare` gives the source of `signals` the other sites' spectra.
    """

    signals: Callable[[], SignalReport]
    marks: Callable[[], list[MarkableData]]
    voices: Callable[[], list[VoiceHealth]]
    unsynchronised: Callable[[], list[TimeSpan]]
    compare: Callable[[Sequence[SecondSpectrum]], None]


class OwnRun:
    """Follows this site's run, in the main thread. `markers` brings it the mixer's controls."""

    def __init__(self, context: SiteContext, sources: RunSources, markers: MarkerBus) -> None:
        self._context = context
        self.sources = sources
        self._observed_s = 0.0  # as every time here, from the session's start
        self._new_controls: deque[tuple[float, Control]] = deque()  # with their local times
        self._controls: list[tuple[float, Control]] = []
        self._routes = route_spans(context.session, context.site, [], math.inf)
        self._problems: dict[Code, dict[str, TimedProblem]] = {}  # and then by subject
        self._bounds_ms: Counter[float] = Counter()
        # The rest are by peer.
        self._outages: dict[str, list[TimeSpan]] = {}
        self._dropouts: dict[str, list[TimeSpan]] = {}
        self._concealed_s: dict[str, float] = {}
        self._delays_ms: dict[str, Counter[float]] = {}
        markers.subscribe_to_controls(self._add_control)
        for control in markers.controls:  # the link has been up for a while
            self._add_control(control)

    def _add_control(self, control: Control) -> None:
        if control.action != "play":
            self._new_controls.append((self._context.now(), control))

    def add_notice(self, event: NoticeEvent) -> None:
        """Keeps the first of this site's problems with each code and subject."""
        context = self._context
        notice = event.notice(context.site, ())
        if not notice.is_problem or notice.site != context.site:
            return
        by_subject = self._problems.setdefault(notice.code, {})
        earlier = by_subject.get(notice.subject)
        if earlier is None and len(by_subject) >= MAX_PROBLEMS_PER_CODE:
            return
        was_mended_in_time = earlier and earlier.stop_s is not None and earlier.stop_s <= 0
        if earlier is None or was_mended_in_time:
            brief = replace(notice, text=notice.text[:MAX_TEXT_CHARS], remedy="")
            by_subject[notice.subject] = TimedProblem(brief, self._observed_s)

    def observe(self, now_s: float) -> None:
        """Notes what has happened since the last call. `now_s` is local time."""
        context = self._context
        span = context.clock.span
        alarms = context.notices.active()
        if span is None or context.clock.to_session(now_s) < span.joined_s:
            self._end_problems(alarms)
            return
        since_s = max(self._observed_s, span.joined_s - span.start_s)
        self._observed_s = min(context.clock.to_session(now_s), span.stop_s) - span.start_s
        self._end_problems(alarms)
        for alarm in alarms:
            if alarm.code is Code.LINK_DOWN:
                _extend(self._outages, alarm.subject, since_s, self._observed_s)
        if self._new_controls:
            self._update_routes()
        if context.session.earphones(context.site):
            for voice in self.sources.voices():
                self._observe_voice(voice, since_s)
        if bound_s := context.clock.bound_at(now_s):
            self._bounds_ms[float(f"{1000 * bound_s:.2g}")] += 1

    def facts(self) -> RunFacts:
        """Returns the run as far as it has been observed. The session has started."""
        context = self._context
        span = context.span
        joined_s = span.joined_s - span.start_s
        until_s = max(joined_s, self._observed_s)
        report = self.sources.signals()
        unsynchronised = union(
            (start_s - span.start_s, stop_s - span.start_s)
            for start_s, stop_s in self.sources.unsynchronised()
        )
        return RunFacts(
            context.site,
            context.instance_id,
            joined_s,
            until_s,
            has_ended=until_s >= span.stop_s - span.start_s,
            has_failed=context.notices.failed,
            qualities=self._qualities(report),
            channel_faults=_channel_faults(report),
            problems=tuple(one for kept in self._problems.values() for one in kept.values()),
            outages=tuple(
                LinkOutage(context.site, peer, *outage)
                for peer, outages in self._outages.items()
                for outage in outages
            ),
            unsynchronised=tuple(intersection(unsynchronised, [(joined_s, until_s)])),
            clock_bound_ms=_median(self._bounds_ms),
            audio_paths=tuple(map(self._audio_path, self._delays_ms)),
            routes=tuple(_within(self._routes, joined_s, until_s)),
            spectra=report.spectra,
        )

    def _update_routes(self) -> None:
        context = self._context
        for local_s, control in drain(self._new_controls):
            at_s = context.clock.to_session(local_s) - context.span.start_s
            self._controls.append((round(at_s, 3), control))
        if len(self._controls) > MAX_CONTROLS:
            older = self._controls[: MAX_CONTROLS // 2]
            last = {(one.action, one.subject, one.target): (at_s, one) for at_s, one in older}
            self._controls[: len(older)] = sorted(last.values(), key=lambda timed: timed[0])
        self._routes = route_spans(context.session, context.site, self._controls, math.inf)

    def _end_problems(self, alarms: list[Notice]) -> None:
        active = {(alarm.code, alarm.subject) for alarm in alarms}
        for code, by_subject in self._problems.items():
            for subject, problem in by_subject.items():
                is_open = problem.notice.is_alarm and problem.stop_s is None
                if is_open and (code, subject) not in active:
                    by_subject[subject] = replace(problem, stop_s=self._observed_s)

    def _observe_voice(self, voice: VoiceHealth, since_s: float) -> None:
        """A concealment is reported when it is over, so it is taken to have ended just now."""
        until_s = self._observed_s
        delays_ms = self._delays_ms.setdefault(voice.site, Counter())
        concealed_s = voice.concealed_s - self._concealed_s.get(voice.site, 0.0)
        self._concealed_s[voice.site] = voice.concealed_s
        _extend(self._dropouts, voice.site, until_s - concealed_s, until_s)
        if voice.delay_s is None:
            _extend(self._dropouts, voice.site, since_s, until_s)
        else:
            delays_ms[round(1000 * voice.delay_s)] += 1

    def _audio_path(self, sender: str) -> AudioPathFacts:
        dropouts = tuple(self._dropouts.get(sender, []))
        return AudioPathFacts(
            sender, self._context.site, _median(self._delays_ms[sender]), dropouts
        )

    def _qualities(self, report: SignalReport) -> tuple[SignalQuality, ...]:
        marks = []
        for data in self.sources.marks():
            marks += [OperatorMark(data.participant, True, name) for name in data.marked_channels]
            marks += [
                OperatorMark(data.participant, True, start_s=start_s, stop_s=stop_s)
                for start_s, stop_s, _ in data.marked_stretches
            ]
        qualities = []
        for quality in report.qualities:
            marked = quality.with_marks(marks)
            # The operator can mark a channel that is not assessed.
            n_channels = max(marked.n_channels, len(marked.channels))
            qualities.append(compacted(replace(marked, n_channels=n_channels)))
        return tuple(qualities)


def _extend(spans: dict[str, list[TimeSpan]], peer: str, start_s: float, stop_s: float) -> None:
    if stop_s > start_s:
        spans[peer] = few_spans(union([*spans.get(peer, []), (start_s, stop_s)]), MAX_SIGNAL_SPANS)


def _within(routes: list[RouteSpan], start_s: float, stop_s: float) -> list[RouteSpan]:
    return [
        replace(
            route,
            start_s=max(route.start_s, start_s),
            stop_s=min(route.stop_s, stop_s),
            gain_db=max(route.gain_db, OFF_DB),
        )
        for route in routes
        if route.start_s < stop_s and route.stop_s > start_s
    ]


def _median(counts: Counter[float]) -> float | None:
    n_left = math.ceil(counts.total() / 2)
    for value in sorted(counts):
        n_left -= counts[value]
        if n_left <= 0:
            return float(value)
    return None


def _channel_faults(report: SignalReport) -> tuple[ChannelFault, ...]:
    return tuple(
        ChannelFault(participant, channel, fault.reason)
        for (participant, kind), faults in report.faults.items()
        for fault in faults
        for channel in fault.channels
        if kind is SignalKind.BRAIN
    )
