"""What one run of a site knows of itself, in the form in which the sites tell each other.

A site that is started again begins a new run, and knows nothing of its earlier ones. So every site
keeps each run's last `RunFacts`, and repeats those of runs that are over.

They cross as compressed JSON, which cannot hold NaN or infinity. All times are seconds from the
session's start.
"""

import zlib
from collections.abc import Iterable
from typing import Annotated

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from dyadlink.assessment.duplicates import SecondSpectrum
from dyadlink.assessment.facts import (
    AudioPathFacts,
    LinkOutage,
    RouteSpan,
    TimedProblem,
    TimeSpan,
)
from dyadlink.assessment.quality import (
    BadChannel,
    BadStretch,
    Reason,
    SignalKind,
    SignalQuality,
)
from dyadlink.config import Session
from dyadlink.monitor.status import ChannelFault
from dyadlink.signals import MAX_CHANNELS, Text
from dyadlink.streaming.messages import MAX_RUN_FACTS_BYTES

MAX_RUNS = 64
MAX_JSON_BYTES = 2_000_000
# How many stretches of one reason cross as they are: of a whole signal, and of one channel.
MAX_SIGNAL_SPANS = 50
MAX_CHANNEL_SPANS = 2
MAX_SPECTRA = 256
DIGITS = 4


class RunFacts(Struct, frozen=True, omit_defaults=True):
    """One process's part of a session, which it has recorded from `joined_s` to `until_s`.

    With `is_withheld`, its `share` keeps a part of this to itself. A route that is off has the
    gain `OFF_DB`.
    """

    site: Text
    instance_id: Text
    joined_s: float
    until_s: float
    has_ended: bool = False
    has_failed: bool = False
    is_withheld: bool = False
    qualities: tuple[SignalQuality, ...] = ()
    channel_faults: tuple[ChannelFault, ...] = ()
    problems: tuple[TimedProblem, ...] = ()
    outages: tuple[LinkOutage, ...] = ()
    unsynchronised: tuple[TimeSpan, ...] = ()
    clock_bound_ms: float | None = None
    audio_paths: tuple[AudioPathFacts, ...] = ()
    routes: tuple[RouteSpan, ...] = ()
    spectra: Annotated[tuple[SecondSpectrum, ...], Meta(max_length=MAX_SPECTRA)] = ()


class SharedRuns(Struct, frozen=True):
    """The sender's own run, and those of any site that are over."""

    session_id: Text
    runs: Annotated[list[RunFacts], Meta(max_length=MAX_RUNS)]


def encode_runs(shared: SharedRuns) -> bytes:
    """If they are too much for a message, the last runs are left out."""
    encoded = msgspec.json.encode(shared)
    payload = zlib.compress(encoded, 1)
    if len(encoded) <= MAX_JSON_BYTES and len(payload) <= MAX_RUN_FACTS_BYTES:
        return payload
    return encode_runs(replace(shared, runs=shared.runs[:-1]))


def decode_runs(payload: bytes, session: Session) -> SharedRuns:
    """Raises ValueError unless they are valid, and about this session's sites and people."""
    try:
        encoded = zlib.decompressobj().decompress(payload, MAX_JSON_BYTES)
        shared = msgspec.json.decode(encoded, type=SharedRuns)
    except (zlib.error, msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    for run in shared.runs:
        _check(run, session)
    return shared


def shared_run(session: Session, run: RunFacts) -> RunFacts:
    """Returns a site's own run as the other sites may see it.

    With share = "none" they learn when EEG or MEG samples were missing, and nothing of the samples.
    """
    if session.sites[run.site].share != "none":
        return run
    qualities = tuple(
        _only_missing(one) if one.kind is SignalKind.BRAIN else one for one in run.qualities
    )
    is_withheld = bool(session.sites[run.site].amplifiers or run.problems)
    return replace(
        run,
        is_withheld=is_withheld,
        qualities=qualities,
        channel_faults=(),
        problems=(),
        spectra=tuple(one for one in run.spectra if one.kind is not SignalKind.BRAIN),
    )


def compacted(quality: SignalQuality) -> SignalQuality:
    """Returns it with a bounded number of stretches, and the same seconds for each reason."""
    channels = tuple(
        BadChannel(channel.name, _few_stretches(channel.stretches, MAX_CHANNEL_SPANS))
        for channel in quality.channels
    )
    stretches = _few_stretches(quality.stretches, MAX_SIGNAL_SPANS)
    return replace(quality, stretches=stretches, channels=channels)


def few_spans(spans: list[TimeSpan], limit: int) -> list[TimeSpan]:
    """Returns at most `limit` spans, which begin, end and in all last as the ordered `spans` do.

    Neighbours are moved together, to the start of the first of them. The last span stays.
    """
    if len(spans) <= limit:
        return spans
    earlier = spans[:-1]
    size = -(-len(earlier) // (limit - 1))
    groups = [earlier[first : first + size] for first in range(0, len(earlier), size)]
    joined = [
        (group[0][0], group[0][0] + sum(stop_s - start_s for start_s, stop_s in group))
        for group in groups
    ]
    return [*joined, spans[-1]]


def _few_stretches(stretches: Iterable[BadStretch], limit: int) -> tuple[BadStretch, ...]:
    by_reason: dict[tuple[Reason, str], list[TimeSpan]] = {}
    for one in stretches:
        by_reason.setdefault((one.reason, one.other), []).append((one.start_s, one.stop_s))
    few = [
        BadStretch(round(start_s, DIGITS), round(stop_s, DIGITS), reason, other)
        for (reason, other), spans in by_reason.items()
        for start_s, stop_s in few_spans(spans, limit)
    ]
    return tuple(sorted(few))


def _only_missing(quality: SignalQuality) -> SignalQuality:
    missing = tuple(one for one in quality.stretches if one.reason is Reason.MISSING)
    return SignalQuality(quality.participant, quality.kind, quality.seconds, missing)


def _check(run: RunFacts, session: Session) -> None:
    sites = {run.site}
    sites.update(name for outage in run.outages for name in (outage.site, outage.peer))
    sites.update(name for path in run.audio_paths for name in (path.sender, path.listener))
    if not sites <= set(session.sites):
        raise ValueError("a site that is not in the session")
    if not 0 <= run.joined_s <= run.until_s:
        raise ValueError("a run that ends before it begins")
    here = {name for name, one in session.participants.items() if one.site == run.site}
    named = {quality.participant for quality in run.qualities}
    named.update(fault.participant for fault in run.channel_faults)
    named.update(route.listener for route in run.routes)
    named.update(spectrum.participant for spectrum in run.spectra)
    if not named <= here:
        raise ValueError("a signal of somebody who is not there")
    if any(not len(one.channels) <= one.n_channels <= MAX_CHANNELS for one in run.qualities):
        raise ValueError("an impossible number of channels")
