"""Files the copies of one other site's amplifiers in the recording, and publishes them on LSL."""

import math
import zlib
from dataclasses import dataclass, field

import msgspec

from dyadlink.acquisition.outlets import AmplifierOutlet
from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.recording.events import AmplifierEvent, Copied, CopyGap, copy_name
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream
from dyadlink.signals import Block, Layout, join
from dyadlink.site.sharing.policy import copied_amplifiers
from dyadlink.streaming.bulk import MAX_BYTES_PER_S, RawSamples, bytes_per_second
from dyadlink.streaming.messages import Hello, RawStreamInfo
from dyadlink.sync.session_clock import RunInterval, SessionClock
from dyadlink.text import quote

# A slow disk is kept for this site's own data: past this, the other site has to wait.
MAX_UNWRITTEN_S = 3.0
# No amplifier runs this much faster than its label, or gets this far ahead.
MAX_RATE_RATIO = 1.1
MAX_AHEAD_S = 5.0
# Unpacked. A CTF system's, the largest, is under a megabyte.
MAX_HEADER_BYTES = 2**24
# A copy that stops this long before the session does has lost its end.
END_S = 0.5
# Each is an event, so a site that breaks every parcel must not fill the recording with them.
MAX_GAPS = 10_000


@dataclass
class _RawCopy:
    """`stop` is the number that the next sample should have in the sender's `run`."""

    layout: Layout
    stream: Stream
    outlet: AmplifierOutlet
    run: str
    stop: int = 0
    count: int = 0
    gaps: int = 0
    reached_s: float = -math.inf
    unfiled: list[Block] = field(default_factory=list)


class RawDataReceiver:
    def __init__(
        self,
        session: Session,
        site: str,
        sender: str,
        recorder: Recorder,
        clock: SessionClock,
        notices: Notices,
    ) -> None:
        self._site = site
        self._sender = sender
        self._names = copied_amplifiers(session, sender)
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self._copies: dict[str, _RawCopy] = {}
        self._run: str | None = None
        self._agreed: set[str] = set()

    @property
    def is_backed_up(self) -> bool:
        return any(
            copy.count - self._recorder.samples_written(copy.stream)
            > MAX_UNWRITTEN_S * copy.layout.sfreq
            for copy in self._copies.values()
        )

    def meet(self, hello: Hello) -> None:
        """Takes the sender's introduction. The channels that the session began with stand."""
        if hello.instance_id == self._run:
            return
        self._run = hello.instance_id
        self._agreed = set()
        if self._clock.span is None:
            self._copies = {}
        for offer in hello.amplifiers:
            try:
                self._open(offer, hello.instance_id)
            except ValueError as error:
                self._notices.warning(
                    Code.RAW_COPY_REFUSED,
                    f"No copy is kept of amplifier {quote(offer.name)} at {self._sender}: {error}.",
                    "That site's own recording has its data.",
                    subject=self._sender,
                )

    def file(self, arrived: list[tuple[str, RawSamples]], now_s: float) -> None:
        """Takes samples, each with the sender's run, and the session time."""
        span = self._clock.span
        for run, samples in arrived:
            if span is None or run != self._run or samples.amplifier not in self._agreed:
                continue
            try:
                self._take(self._copies[samples.amplifier], run, samples, span, now_s)
            except ValueError:
                self._notices.warning(
                    Code.PEER_INVALID_MESSAGE,
                    f"Site {self._sender} sent raw data that are not valid, which were ignored.",
                    "Check that both sites run the same dyadlink.",
                    subject=self._sender,
                )
        for copy in self._copies.values():
            if copy.unfiled:
                block = join(copy.unfiled)
                copy.unfiled = []
                self._recorder.add_samples(copy.stream, block)
                copy.outlet.push(Block(block.data, self._clock.to_local(block.times_s)))

    def conclude(self) -> None:
        span = self._clock.span
        for name, copy in self._copies.items():
            if span and span.stop_s - max(copy.reached_s, span.joined_s) > END_S:
                self._notices.info(
                    Code.RAW_COPY_ENDED,
                    f"The copy of amplifier {quote(name)} at {self._sender} ends at "
                    f"{max(copy.reached_s, span.joined_s) - span.start_s:.1f} s. Anything later "
                    "is only in that site's recording.",
                    subject=self._sender,
                )

    def _open(self, offer: RawStreamInfo, run: str) -> None:
        layout = Layout(offer.sfreq, offer.channels, offer.dtype)
        if copy := self._copies.get(offer.name):
            if copy.layout != layout:
                raise ValueError("it came back with other channels or another rate")
        else:
            layouts = [layout, *(copy.layout for copy in self._copies.values())]
            if offer.name not in self._names:
                raise ValueError("no participant wears it")
            if sum(map(bytes_per_second, layouts)) > MAX_BYTES_PER_S:
                raise ValueError("its data are past the limit")
            if len({channel.name for channel in layout.channels}) < len(layout.channels):
                raise ValueError("two of its channels have one name")
            original = _original(offer)
            name = copy_name(self._sender, offer.name)
            try:
                outlet = AmplifierOutlet(f"{self._site} {name}", layout)
            except Exception as error:  # MNE and LSL refuse odd channels in many ways
                raise ValueError("its channels cannot be described") from error
            stream = Stream(name, layout.stream_type, layout)
            self._copies[offer.name] = _RawCopy(layout, stream, outlet, run)
            self._recorder.add_event(Copied(self._sender, name, original))
        self._agreed.add(offer.name)

    def _take(
        self, copy: _RawCopy, run: str, samples: RawSamples, span: RunInterval, now_s: float
    ) -> None:
        block = samples.block(copy.layout)
        is_same_run = run == copy.run
        most_s = MAX_RATE_RATIO * (now_s - span.joined_s) + MAX_AHEAD_S
        if copy.count + len(block) > most_s * copy.layout.sfreq:
            raise ValueError("more samples than there can be")
        if is_same_run and samples.first < copy.stop:
            raise ValueError("samples that have come before")
        lost = samples.first - copy.stop if is_same_run else None
        copy.run = run
        copy.stop = samples.first + len(block)
        if block.times_s[-1] < span.joined_s or block.times_s[0] >= span.stop_s:
            return
        if lost != 0 and (copy.count or block.times_s[0] > span.joined_s + END_S):
            self._mark_gap(copy, samples.amplifier, lost)
        copy.unfiled.append(block)
        copy.count = copy.count + len(block)
        copy.reached_s = float(block.times_s[-1])

    def _mark_gap(self, copy: _RawCopy, amplifier: str, lost: int | None) -> None:
        copy.gaps += 1
        if copy.gaps <= MAX_GAPS:
            self._recorder.add_event(CopyGap(copy.stream.name, copy.count, lost))
        if lost:
            self._notices.warning(
                Code.RAW_COPY_GAPS,
                f"The copy of amplifier {quote(amplifier)} at {self._sender} has gaps, because "
                "the link or this disk was too slow, or down.",
                "That site's own recording is whole.",
                subject=self._sender,
            )


def _original(offer: RawStreamInfo) -> AmplifierEvent:
    try:
        opened = msgspec.msgpack.decode(offer.opened, type=AmplifierEvent)
        unpacker = zlib.decompressobj()
        unpacker.decompress(opened.info_fif, MAX_HEADER_BYTES)
    except (msgspec.DecodeError, RecursionError, zlib.error):
        raise ValueError("its header is not valid") from None
    is_whole = unpacker.eof or not opened.info_fif
    if not (is_whole and opened.amplifier == offer.name and math.isfinite(opened.delay_s)):
        raise ValueError("its header is not valid")
    return opened
