"""Records the raw-data copies of one other site's amplifiers, and publishes them on LSL."""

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

# A slow disk is reserved for this site's own data: past this backlog, the sender has to wait.
MAX_UNWRITTEN_S = 3.0
# No amplifier runs this much faster than its nominal sampling rate, or gets this far ahead.
MAX_RATE_RATIO = 1.1
MAX_AHEAD_S = 5.0
# Of a header once unpacked. A CTF system's, the largest, is under a megabyte.
MAX_HEADER_BYTES = 2**24
# A copy that stops this long before the session does has lost its end.
END_S = 0.5
# Each gap is an event, and a sender with a gap after every packet must not fill the recording.
MAX_GAPS = 10_000


@dataclass
class _RawCopy:
    """The copy of one amplifier."""

    layout: Layout
    stream: Stream
    outlet: AmplifierOutlet
    # The sender's process that sent the last samples, and its number for the next one.
    instance_id: str
    next_expected: int = 0
    n_samples: int = 0
    n_gaps: int = 0
    # The session time of the last sample.
    last_s: float = -math.inf
    unrecorded: list[Block] = field(default_factory=list)


class RawDataReceiver:
    """The copies that `site` keeps of the amplifiers of `sender`. One thread uses it.

    What the sender sends is not trusted. The private methods raise a `ValueError` at anything that
    is not valid, which becomes a warning.
    """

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
        self._shared_names = copied_amplifiers(session, sender)
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self._copies: dict[str, _RawCopy] = {}
        self._instance_id: str | None = None
        # The amplifiers in that process's hello that are copied.
        self._accepted: set[str] = set()

    @property
    def is_backed_up(self) -> bool:
        """Whether the disk is so far behind that no more should be taken in."""
        return any(
            copy.n_samples - self._recorder.samples_written(copy.stream)
            > MAX_UNWRITTEN_S * copy.layout.sfreq
            for copy in self._copies.values()
        )

    def handle_hello(self, hello: Hello) -> None:
        """Opens a copy of each amplifier in a new hello. After the start, none may change."""
        if hello.instance_id == self._instance_id:
            return
        self._instance_id = hello.instance_id
        self._accepted = set()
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

    def record(self, arrived: list[tuple[str, RawSamples]], now_s: float) -> None:
        """Records samples, each given with its sender's `instance_id`. `now_s` is session time."""
        span = self._clock.span
        for instance_id, samples in arrived:
            is_expected = instance_id == self._instance_id and samples.amplifier in self._accepted
            if span is None or not is_expected:
                continue
            try:
                self._add(self._copies[samples.amplifier], instance_id, samples, span, now_s)
            except ValueError:
                self._notices.warning(
                    Code.PEER_INVALID_MESSAGE,
                    f"Site {self._sender} sent raw data that are not valid, which were ignored.",
                    "Check that both sites run the same dyadlink.",
                    subject=self._sender,
                )
        for copy in self._copies.values():
            if copy.unrecorded:
                block = join(copy.unrecorded)
                copy.unrecorded = []
                self._recorder.add_samples(copy.stream, block)
                copy.outlet.push(Block(block.data, self._clock.to_local(block.times_s)))

    def report_early_ends(self) -> None:
        """Names, at the end of the session, each copy that stops before it."""
        span = self._clock.span
        if span is None:
            return
        for name, copy in self._copies.items():
            end_s = max(copy.last_s, span.joined_s)
            if span.stop_s - end_s > END_S:
                self._notices.info(
                    Code.RAW_COPY_ENDED,
                    f"The copy of amplifier {quote(name)} at {self._sender} ends at "
                    f"{end_s - span.start_s:.1f} s. Anything later is only in that site's "
                    "recording.",
                    subject=self._sender,
                )

    def _open(self, offer: RawStreamInfo, instance_id: str) -> None:
        layout = Layout(offer.sfreq, offer.channels, offer.dtype)
        if offer.name not in self._copies:
            self._copies[offer.name] = self._new_copy(offer, layout, instance_id)
        elif self._copies[offer.name].layout != layout:
            raise ValueError("it came back with other channels or another rate")
        self._accepted.add(offer.name)

    def _new_copy(self, offer: RawStreamInfo, layout: Layout, instance_id: str) -> _RawCopy:
        if offer.name not in self._shared_names:
            raise ValueError("it is not assigned to a participant")
        layouts = [layout, *(copy.layout for copy in self._copies.values())]
        if sum(map(bytes_per_second, layouts)) > MAX_BYTES_PER_S:
            raise ValueError("its data are past the limit")
        if len({channel.name for channel in layout.channels}) < len(layout.channels):
            raise ValueError("two of its channels have one name")
        original = _decode_header(offer)
        name = copy_name(self._sender, offer.name)
        try:
            outlet = AmplifierOutlet(f"{self._site} {name}", layout)
        except Exception as error:  # MNE and LSL refuse odd channels in many ways
            raise ValueError("its channels cannot be described") from error
        self._recorder.add_event(Copied(self._sender, name, original))
        return _RawCopy(layout, Stream(name, layout.stream_type, layout), outlet, instance_id)

    def _add(
        self, copy: _RawCopy, instance_id: str, samples: RawSamples, span: RunInterval, now_s: float
    ) -> None:
        """Queues samples for the recording, and marks any gap before them."""
        block = samples.block(copy.layout)
        max_duration_s = MAX_RATE_RATIO * (now_s - span.joined_s) + MAX_AHEAD_S
        if copy.n_samples + len(block) > max_duration_s * copy.layout.sfreq:
            raise ValueError("more samples than there can be")
        # A restarted sender numbers its samples from 0 again, so the loss is not known.
        n_lost = samples.first - copy.next_expected if instance_id == copy.instance_id else None
        if n_lost is not None and n_lost < 0:
            raise ValueError("samples that have come before")
        copy.instance_id = instance_id
        copy.next_expected = samples.first + len(block)
        if block.times_s[-1] < span.joined_s or block.times_s[0] >= span.stop_s:
            return
        # What was sent before this site joined is no gap in its copy.
        is_after_start = copy.n_samples > 0 or block.times_s[0] > span.joined_s + END_S
        if n_lost != 0 and is_after_start:
            self._mark_gap(copy, samples.amplifier, n_lost)
        copy.unrecorded.append(block)
        copy.n_samples += len(block)
        copy.last_s = float(block.times_s[-1])

    def _mark_gap(self, copy: _RawCopy, amplifier: str, lost: int | None) -> None:
        copy.n_gaps += 1
        if copy.n_gaps <= MAX_GAPS:
            self._recorder.add_event(CopyGap(copy.stream.name, copy.n_samples, lost))
        if lost:
            self._notices.warning(
                Code.RAW_COPY_GAPS,
                f"The copy of amplifier {quote(amplifier)} at {self._sender} has gaps, because "
                "the link or this disk was too slow, or down.",
                "That site's own recording is complete.",
                subject=self._sender,
            )


def _decode_header(offer: RawStreamInfo) -> AmplifierEvent:
    """Returns the event with which the sender recorded the amplifier, if it is valid."""
    try:
        opened = msgspec.msgpack.decode(offer.opened, type=AmplifierEvent)
        unpacker = zlib.decompressobj()
        unpacker.decompress(opened.info_fif, MAX_HEADER_BYTES)
    except (msgspec.DecodeError, RecursionError, zlib.error):
        raise ValueError("its header is not valid") from None
    is_complete = unpacker.eof or not opened.info_fif
    if not (is_complete and opened.amplifier == offer.name and math.isfinite(opened.delay_s)):
        raise ValueError("its header is not valid")
    return opened
