"""Formats a site's status: as a panel for a terminal, or as one line for a log."""

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from dyadlink.cli import scores
from dyadlink.cli.terminal import plain
from dyadlink.monitor.incidents import Incident
from dyadlink.monitor.status import SiteStatus, Status
from dyadlink.streaming.messages import SiteHealth

# What comes before a problem's message.
CAUSE = "PROBLEM: "
CONSEQUENCE = "  and so: "
LATER_CONSEQUENCE = "  from {}: "
REPEAT = "  again: "


def draw(status: Status, incidents: list[Incident]) -> RenderableType:
    """The panel: a headline, a row for each site, the latest scores, and the active incidents."""
    parts: list[RenderableType] = ["", _text(_headline(status), "bold"), _sites(status)]
    if status.latest:
        parts += scores.draw(status.latest)
    for incident in incidents:
        parts.append(_text(f"{CAUSE}{incident.cause.notice.message}", "bold red"))
        for alarm in incident.consequences:
            parts.append(_text(f"{CONSEQUENCE}{alarm.notice.message}", "red"))
    return Group(*parts)


def line(status: Status) -> str:
    """The status in one line."""
    parts = [_headline(status)]
    if status.elapsed_s is not None:
        parts += [f"{site.name} {site.phase}" for site in status.sites if site.name != status.site]
        own = next(site.health for site in status.sites if site.name == status.site)
        if clock_lines := _clock_lines(own):
            parts.append(", ".join(map(str.strip, clock_lines)))
        if status.latest:
            parts += scores.phrases(status.latest)
    return "; ".join(parts)


def _headline(status: Status) -> str:
    name = f"{status.session} at {status.site}"
    if status.elapsed_s is None:
        awaited = ", ".join(status.waiting_for) or "the devices and the clocks"
        return f"{name}: waiting for {awaited}"
    length = f" of {_minutes_and_seconds(status.length_s)}" if status.length_s else ""
    doing = "ended at" if status.elapsed_s == status.length_s else "recording"
    return f"{name}: {doing} {_minutes_and_seconds(status.elapsed_s)}{length}"


def _sites(status: Status) -> Table:
    table = Table("site", "state", "written", "link", box=box.SIMPLE_HEAD, pad_edge=False)
    for site in status.sites:
        written = Text("\n".join(_stream_lines(site.health)))
        link = Text("\n".join(_link_lines(site)))
        table.add_row(_text(site.name), site.phase, written, link)
    return table


def _stream_lines(health: SiteHealth) -> list[str]:
    lines = []
    for stream in health.streams:
        rate = f" at {stream.sfreq:,.2f} Hz" if stream.sfreq else ""
        lines.append(plain(f"{stream.name}: {stream.samples:,}{rate}"))
    return lines


def _link_lines(site: SiteStatus) -> list[str]:
    lines = []
    if site.round_trip_s is not None:
        lines.append(f"round trip {site.round_trip_s * 1000:.1f} ms")
    lines += _clock_lines(site.health)
    for voice in site.health.voices:
        delay = "not at all" if voice.delay_s is None else f"after {voice.delay_s * 1000:.1f} ms"
        lines += [plain(f"hears {voice.site} {delay}"), f"  with {voice.dropouts} dropouts"]
    return lines


def _clock_lines(health: SiteHealth) -> list[str]:
    lines = []
    if health.clock_bound_s == 0:
        lines.append("reference clock")
    elif health.clock_bound_s:
        lines.append(f"clock within {health.clock_bound_s * 1000:,.2f} ms")
        lines.append(f"  probed {health.clock_age_s or 0:,.1f} s ago")
    if health.utc_bound_s is not None:
        lines.append(f"UTC within {health.utc_bound_s * 1000:,.2f} ms")
    return lines


def _minutes_and_seconds(seconds: float) -> str:
    minutes, rest_s = divmod(int(seconds), 60)
    return f"{minutes}:{rest_s:02}"


def _text(text: str, style: str = "") -> Text:
    """Never a bare string: Rich would read [brackets] in a name as markup."""
    return Text(plain(text), style)
