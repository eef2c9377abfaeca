"""What the recordings show of each site: absences, damage, problems, the link and the clock."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dyadlink.assessment.facts import (
    Absence,
    AbsenceCause,
    FileDamage,
    LinkOutage,
    SiteFacts,
    TimedProblem,
    TimeSpan,
)
from dyadlink.assessment.quality import SignalKind
from dyadlink.assessment.spans import difference, union
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.recording.clock_streams import probes_stream
from dyadlink.recording.damage import damaged_spans_s
from dyadlink.recording.events import NoticeEvent
from dyadlink.recording.reader import SiteRecording
from dyadlink.results.matching import live_results
from dyadlink.signals import Floats
from dyadlink.streaming.audio.tracks import heard_tracks, spoken_tracks, track_name

# The sites' ends differ by rounding, and by the samples that a crash leaves past its grid.
SAME_TIME_S = 0.5
# A site probes each other site's clock ten times a second. This long with no answer is an outage.
MAX_UNANSWERED_S = 2.0


class FittedRun(Protocol):
    """A recording with the offline fit of its clock, as the alignment's `RunClock` has it."""

    recording: SiteRecording
    unsynchronised_s: list[tuple[float, float]]

    @property
    def bound_s(self) -> float | None: ...


def site_facts(name: str, clocks: Sequence[FittedRun], seconds: float) -> SiteFacts:
    """Returns the facts about one site, from those of the runs that are its own."""
    own = [clock for clock in clocks if clock.recording.site == name]
    if not own:
        return SiteFacts(name, is_known=False)
    runs = [clock.recording for clock in own]
    start_s = runs[0].started.start_s
    bounds_s = [bound_s for clock in own if (bound_s := clock.bound_s) is not None]
    return SiteFacts(
        name,
        has_failed=any(_has_failed(run) for run in runs),
        absences=_absences(runs, seconds),
        unsynchronised=tuple(
            (since_s - start_s, until_s - start_s)
            for clock in own
            for since_s, until_s in clock.unsynchronised_s
        ),
        clock_bound_ms=1000 * max(bounds_s) if bounds_s else None,
        damage=tuple(damage for run in runs for damage in _damage(run)),
        problems=tuple(problem for run in runs for problem in _problems(run)),
    )


def link_outages(recordings: list[SiteRecording]) -> tuple[LinkOutage, ...]:
    """Returns the times in which a site's clock probes went unanswered."""
    outages = []
    for recording in recordings:
        for peer in recording.session.peers(recording.site):
            stream = probes_stream(peer)
            if number := recording.find(stream.type, stream.name):
                answered_s = since_start_s(recording, recording.samples(number).times_s)
                for span in holes(recording, answered_s, MAX_UNANSWERED_S):
                    outages.append(_outage(recording, peer, *span))
    return tuple(outages)


def _outage(recording: SiteRecording, peer: str, start_s: float, stop_s: float) -> LinkOutage:
    """It ends when the site saw the link return. A peer that is rejoining answers only later."""
    alarms = [
        problem
        for problem in _problems(recording)
        if (problem.notice.code, problem.notice.subject) == (Code.LINK_DOWN, peer)
        and start_s <= problem.start_s < stop_s
    ]
    if alarms and (back_s := alarms[-1].stop_s) is not None:
        stop_s = min(stop_s, back_s)
    return LinkOutage(recording.site, peer, start_s, stop_s)


def since_start_s(recording: SiteRecording, local_s: Floats | list[float]) -> Floats:
    """Converts times on a site's clock to seconds from the session's start."""
    return recording.to_session(np.asarray(local_s, dtype=float)) - recording.started.start_s


def run_span(recording: SiteRecording) -> TimeSpan:
    """When a site joined and when its recording ends, from the session's start."""
    started = recording.started
    return started.joined_s - started.start_s, recording.stop_s - started.start_s


def holes(recording: SiteRecording, times_s: Floats, longest_s: float) -> list[TimeSpan]:
    """Returns the parts of a run that are longer than `longest_s`, and have none of the times.

    Where its file is damaged, nothing is known, and that is no hole.
    """
    joined_s, stop_s = run_span(recording)
    edges_s = np.sort(np.clip([joined_s, *times_s, stop_s], joined_s, stop_s))
    befores = np.flatnonzero(np.diff(edges_s) > longest_s)
    found = [(float(edges_s[at]), float(edges_s[at + 1])) for at in befores]
    damaged = _damaged_spans(recording)
    parts = [part for hole in found for part in difference([hole], damaged)]
    return [(since_s, until_s) for since_s, until_s in parts if until_s - since_s > longest_s]


def _absences(runs: list[SiteRecording], seconds: float) -> tuple[Absence, ...]:
    """Returns the times before, between and after a site's runs."""
    spans = [run_span(run) for run in runs]
    joins_s = [joined_s for joined_s, _ in spans]
    absences = []
    if joins_s[0] > SAME_TIME_S:
        absences.append(Absence(0.0, joins_s[0], AbsenceCause.JOINED_LATE))
    for run, (_, stop_s), next_s in zip(runs, spans, [*joins_s[1:], seconds], strict=True):
        is_absent = next_s - stop_s > SAME_TIME_S
        if not run.was_closed:
            absences.append(Absence(stop_s, next_s if is_absent else stop_s, AbsenceCause.CRASHED))
        elif is_absent:
            absences.append(Absence(stop_s, next_s, AbsenceCause.STOPPED))
    return tuple(absences)


def _has_failed(recording: SiteRecording) -> bool:
    """Its summary says so, also where the notice has no severity or never reached the disk."""
    summaries = [results.summary for results in live_results(recording)]
    return any(summary and not summary.health.complete for summary in summaries)


def _damage(recording: SiteRecording) -> list[FileDamage]:
    """Checks a recording's XDF file and each of its audio files."""
    own_notes = (recording.crash_note, recording.damage_note)
    damage = [FileDamage(note) for note in recording.notes if note not in own_notes]
    if recording.damage_note:
        spans = [run_span(recording)] if recording.has_lost_stream else _damaged_spans(recording)
        damage.append(FileDamage(recording.damage_note, tuple(spans)))
    signals: dict[str, tuple[str | None, SignalKind]] = {}
    for tracks, kind in ((spoken_tracks, SignalKind.VOICE), (heard_tracks, SignalKind.HEARD)):
        for track in tracks(recording.session, recording.site):
            signals[track_name(track)] = (track.participant, kind)
    for name, sound in recording.sounds().items():
        whose = signals.get(name, (None, SignalKind.HEARD))  # else it came from another site
        try:
            if text := sound.check():
                damage.append(FileDamage(text, _damaged_audio(recording, sound), *whose))
        except DyadlinkError as error:
            text = f"The audio {name} cannot be read. {error}"
            damage.append(FileDamage(text, (run_span(recording),), *whose))
    return damage


def _damaged_spans(recording: SiteRecording) -> list[TimeSpan]:
    start_s = recording.started.start_s
    spans_s = damaged_spans_s(recording)
    return union((since_s - start_s, until_s - start_s) for since_s, until_s in spans_s)


def _damaged_audio(recording: SiteRecording, sound: RecordedSound) -> tuple[TimeSpan, ...]:
    frames = np.array(sound.damaged_ranges, dtype=float).ravel()
    ends_s = since_start_s(recording, sound.local_s(frames)).tolist()
    return tuple(zip(ends_s[::2], ends_s[1::2], strict=True))


def _problems(recording: SiteRecording) -> list[TimedProblem]:
    """Returns the run's own problems. An alarm ends at the next info of its code and subject."""
    events = recording.events(NoticeEvent)
    times_s = since_start_s(recording, [local_s for local_s, _ in events]).tolist()
    problems: list[TimedProblem] = []
    active: dict[tuple[Code, str, str | None], int] = {}  # where each alarm is in `problems`
    for time_s, (_, event) in zip(times_s, events, strict=True):
        notice = event.notice(recording.site, recording.session.sites)
        if notice.site != recording.site:
            continue
        key = (notice.code, notice.subject, notice.participant)
        if notice.is_alarm:
            active[key] = len(problems)
        if notice.is_problem:
            problems.append(TimedProblem(notice, time_s))
        elif (at := active.pop(key, None)) is not None:
            problems[at] = TimedProblem(problems[at].notice, problems[at].start_s, time_s)
    return problems
