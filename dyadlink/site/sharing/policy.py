"""What each value of a site's `share` lets out of it: signals, health, and raw data."""

from collections.abc import Iterable

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Severity
from dyadlink.signals import GridLayout, Layout
from dyadlink.streaming.bulk import MAX_BYTES_PER_S, bytes_per_second
from dyadlink.streaming.messages import SiteHealth
from dyadlink.text import dotted

# The fields of its health that a site with share = "none" sends. Any other is withheld, so that a
# new field cannot leave by oversight.
HARMLESS_HEALTH = (
    "streams",
    "voices",
    "audio_is_open",
    "clock_bound_s",
    "clock_age_s",
    "utc_offset_s",
    "utc_bound_s",
    "stalled",
    "troubled",
    "levels",
    "dead_microphones",
    "disk_free_bytes",
    "disk_lasts_s",
    "has_failed",
)
PRIVATE_PROBLEM = 'There is a problem, but with share = "none" its words stay there. Ask that site.'
# These reveal something of a participant's signals, so even their existence is withheld.
ABOUT_SIGNALS = (
    Code.AMPLITUDE_IMPLAUSIBLE,
    Code.BRAIN_UNUSABLE,
    Code.CHANNELS_BAD,
    Code.CHANNELS_EXCLUDED,
    Code.CLEANING_REMARK,
    Code.NO_USABLE_CHANNEL,
    Code.SIGNALS_IDENTICAL,
)
MBIT_PER_BYTE = 8e-6


def shared_layout(session: Session, site: str, layout: GridLayout) -> GridLayout:
    """Returns the signals that a site sends.

    Speech features are always sent: the other sites receive the audio that they come from anyway.
    """
    if session.sites[site].share != "none":
        return layout
    return {signal: channels for signal, channels in layout.items() if signal.kind == "spoken"}


def shared_health(session: Session, site: str, health: SiteHealth) -> SiteHealth:
    """Returns a site's health as the other sites may see it."""
    if session.sites[site].share != "none":
        return health
    shared = SiteHealth(**{key: getattr(health, key) for key in HARMLESS_HEALTH})
    if all(is_about_signals(alarm) for alarm in health.alarms(site)):
        return shared
    # No notice is sent: a driver's can name an electrode, and a crash's can quote data.
    stand_in = Notice(Code.PRIVATE_PROBLEM, Severity.ALARM, PRIVATE_PROBLEM)
    return shared.with_notices([stand_in], [])


def is_about_signals(notice: Notice) -> bool:
    return notice.code in ABOUT_SIGNALS


def copied_amplifiers(session: Session, site: str) -> list[str]:
    """Returns the amplifiers whose raw data go to the other sites: only participants' ones."""
    if session.sites[site].share != "full" or not session.peers(site):
        return []
    assigned = {p.amplifier for p in session.participants.values() if p.site == site}
    return [name for name in session.sites[site].amplifiers if name in assigned]


def check_copy_rate(site: str, layouts: Iterable[Layout]) -> None:
    """Raises if the amplifiers' raw data are too much to send."""
    bytes_per_s = sum(map(bytes_per_second, layouts))
    if bytes_per_s > MAX_BYTES_PER_S:
        raise DyadlinkError(
            f"The raw data of {site} come to {bytes_per_s * MBIT_PER_BYTE:.0f} Mbit/s, and the "
            f'limit for share = "full" is {MAX_BYTES_PER_S * MBIT_PER_BYTE:.0f}. Lower the rate, '
            f'or set {dotted("sites", site, "share")} = "analysis" at every site.'
        )


def why_no_values(session: Session, site: str) -> dict[str, str]:
    """Returns a sentence for each participant whose EEG or MEG data never reach `site`."""
    return {
        name: f'{name} has no values here, alone or in a pair: {p.site} has share = "none", and '
        "keeps its brain data to itself."
        for name, p in session.participants.items()
        if p.amplifier and p.site != site and session.sites[p.site].share == "none"
    }
