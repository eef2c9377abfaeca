"""What each `share` lets out of a site, and what the others say of it."""

from collections.abc import Iterable

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Severity
from dyadlink.signals import GridLayout, Layout
from dyadlink.streaming.bulk import MAX_BYTES_PER_S, bytes_per_second
from dyadlink.streaming.messages import SiteHealth
from dyadlink.text import dotted

# Whatever is not named here stays, so that a new field cannot leave by oversight.
HARMLESS_HEALTH = ["streams", "voices", "audio_is_open", "clock_bound_s", "clock_age_s"]
HARMLESS_HEALTH += ["utc_offset_s", "utc_bound_s", "stalled", "troubled", "levels"]
HARMLESS_HEALTH += ["dead_microphones", "disk_free_bytes", "disk_lasts_s", "has_failed"]
PRIVATE_PROBLEM = 'There is a problem, but with share = "none" its words stay there. Ask that site.'
# These tell what is in somebody's signals, so not even the fact of them leaves.
ABOUT_SIGNALS = (Code.NO_USABLE_CHANNEL, Code.CHANNELS_EXCLUDED, Code.CLEANING_REMARK)


def shared_layout(session: Session, site: str, layout: GridLayout) -> GridLayout:
    """The features of speech always go: the others have the microphones that they come from."""
    if session.sites[site].share != "none":
        return layout
    return {signal: channels for signal, channels in layout.items() if signal.kind == "spoken"}


def shared_health(session: Session, site: str, health: SiteHealth) -> SiteHealth:
    if session.sites[site].share != "none":
        return health
    shared = SiteHealth(**{key: getattr(health, key) for key in HARMLESS_HEALTH})
    if all(is_about_signals(alarm) for alarm in health.alarms(site)):
        return shared
    # No notice leaves: a driver's can tell of an electrode, and a crash's can quote data.
    stand_in = Notice(Code.PRIVATE_PROBLEM, Severity.ALARM, PRIVATE_PROBLEM)
    return shared.with_notices([stand_in], [])


def is_about_signals(notice: Notice) -> bool:
    return notice.code in ABOUT_SIGNALS


def copied_amplifiers(session: Session, site: str) -> list[str]:
    """Those whose raw data go to the other sites. One that nobody wears stays."""
    if session.sites[site].share != "full" or not session.peers(site):
        return []
    worn = {p.amplifier for p in session.participants.values() if p.site == site}
    return [name for name in session.sites[site].amplifiers if name in worn]


def check_copy_rate(site: str, layouts: Iterable[Layout]) -> None:
    if (rate := sum(map(bytes_per_second, layouts))) > MAX_BYTES_PER_S:
        raise DyadlinkError(
            f"The raw data of {site} come to {rate * 8e-6:.0f} Mbit/s, and the limit for "
            f'share = "full" is {MAX_BYTES_PER_S * 8e-6:.0f}. Lower the rate, or set '
            f'{dotted("sites", site, "share")} = "analysis" at every site.'
        )


def why_no_values(session: Session, site: str) -> dict[str, str]:
    """A sentence for each participant whose brain is recorded, but never reaches `site`."""
    return {
        name: f'{name} has no values here, alone or in a pair: {p.site} has share = "none", and '
        "keeps its brain data to itself."
        for name, p in session.participants.items()
        if p.amplifier and p.site != site and session.sites[p.site].share == "none"
    }
