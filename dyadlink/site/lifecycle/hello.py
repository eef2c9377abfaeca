"""What a site says of itself to the others."""

import math
from collections.abc import Sequence

import msgspec

from dyadlink.config import Session, agreed_settings
from dyadlink.hardware.audio.stimuli import checksum
from dyadlink.hardware.files.source import length_s
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.signals import GridLayout
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.sharing.policy import check_copy_rate, copied_amplifiers, shared_layout
from dyadlink.streaming.messages import Hello, RawStreamInfo
from dyadlink.text import dotted

COMMAND = "the command"
# The headers of all amplifiers leave room in a message for the rest. A larger one stays at home.
MAX_HEADERS_BYTES = 1_000_000


def make_hello(
    session: Session,
    site: str,
    run: str,
    amplifiers: Sequence[SiteAmplifier],
    layout: GridLayout,
    calibration: dict[str, str] | None = None,
) -> Hello:
    """`calibration` has the settings on which the sites of one must agree."""
    settings = dict(calibration or {COMMAND: "`run`"} | agreed_settings(session))
    settings |= {
        f"the checksum of {dotted('stimuli', name, 'file')}": checksum(name, stimulus)
        for name, stimulus in session.stimuli.items()
        if stimulus.file is not None
    }
    microphones = open_microphones(session, site)
    lengths_s = [amplifier.length_s for amplifier in amplifiers]
    shortest_s = min([*lengths_s, length_s(microphones) if microphones else math.inf])
    shared = [] if calibration else copied_amplifiers(session, site)
    copied = [amplifier for amplifier in amplifiers if amplifier.name in shared]
    check_copy_rate(site, [amplifier.layout for amplifier in copied])
    return Hello(
        instance_id=run,
        settings=settings,
        signals=list(shared_layout(session, site, layout).items()),
        has_devices=session.sites[site].has_sound_card or any(a.is_device for a in amplifiers),
        length_s=shortest_s if math.isfinite(shortest_s) else None,
        amplifiers=[_offer(amplifier, MAX_HEADERS_BYTES // len(copied)) for amplifier in copied],
    )


def _offer(amplifier: SiteAmplifier, max_bytes: int) -> RawStreamInfo:
    layout = amplifier.layout
    opened = amplifier.opened
    if len(opened.info_fif) > max_bytes:
        opened = msgspec.structs.replace(opened, info_fif=b"")
    encoded = msgspec.msgpack.encode(opened)
    return RawStreamInfo(amplifier.name, layout.sfreq, layout.channels, layout.dtype, encoded)
