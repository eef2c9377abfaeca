"""The hello, in which a site tells its peers its settings and its signals."""

import math
from collections.abc import Mapping, Sequence

import msgspec

from dyadlink.config import Session, agreed_settings
from dyadlink.hardware.audio.stimuli import checksum
from dyadlink.hardware.files.source import length_s
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.signals import GridLayout
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.sharing.policy import check_copy_rate, shared_layout
from dyadlink.streaming.messages import Hello, RawStreamInfo
from dyadlink.text import dotted

# The key, among the settings, of the command that a site runs. Peers show it if theirs differs.
COMMAND = "the command"
# The headers of all amplifiers leave room in a message for the rest. A larger one is not sent.
MAX_HEADERS_BYTES = 1_000_000


def conversation_settings(session: Session) -> dict[str, str]:
    """Returns the settings on which the sites of an ordinary session must agree."""
    return {COMMAND: "`run`"} | agreed_settings(session)


def make_hello(
    session: Session,
    site: str,
    instance_id: str,
    amplifiers: Sequence[SiteAmplifier],
    layout: GridLayout,
    settings: Mapping[str, str] | None = None,
    copied_amplifiers: Sequence[str] = (),
) -> Hello:
    """Returns the hello of a site whose signals on the grid are `layout`.

    `settings` are those on which the sites must agree, by default an ordinary session's. The
    stimuli's checksums are added to them. The raw data of `copied_amplifiers` are offered.
    """
    all_settings = dict(settings or conversation_settings(session))
    for name, stimulus in session.stimuli.items():
        if stimulus.file is not None:
            key = f"the checksum of {dotted('stimuli', name, 'file')}"
            all_settings[key] = checksum(name, stimulus)
    shortest_s = _shortest_file_s(session, site, amplifiers)
    copied = [amplifier for amplifier in amplifiers if amplifier.name in copied_amplifiers]
    check_copy_rate(site, [amplifier.layout for amplifier in copied])
    has_live_amplifier = any(amplifier.is_device for amplifier in amplifiers)
    return Hello(
        instance_id=instance_id,
        settings=all_settings,
        signals=list(shared_layout(session, site, layout).items()),
        has_devices=session.sites[site].has_sound_card or has_live_amplifier,
        length_s=shortest_s if math.isfinite(shortest_s) else None,
        amplifiers=[_raw_stream_info(one, MAX_HEADERS_BYTES // len(copied)) for one in copied],
    )


def _shortest_file_s(session: Session, site: str, amplifiers: Sequence[SiteAmplifier]) -> float:
    """Returns the length of the shortest file that the site plays, or infinity."""
    lengths_s = [amplifier.length_s for amplifier in amplifiers]
    if microphones := open_microphones(session, site):
        lengths_s.append(length_s(microphones))
    return min(lengths_s, default=math.inf)


def _raw_stream_info(amplifier: SiteAmplifier, max_header_bytes: int) -> RawStreamInfo:
    layout = amplifier.layout
    event = amplifier.event
    if len(event.info_fif) > max_header_bytes:
        event = msgspec.structs.replace(event, info_fif=b"")
    encoded = msgspec.msgpack.encode(event)
    return RawStreamInfo(amplifier.name, layout.sfreq, layout.channels, layout.dtype, encoded)
