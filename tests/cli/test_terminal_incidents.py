"""A terminal shows one cause as one problem, with what follows from it under it."""

import io

from msgspec.structs import replace
from rich.console import Console
from rich.live import Live

from dyadlink.cli import view
from dyadlink.monitor.status import SiteStatus, Status
from dyadlink.notices import Code, Notice, Severity
from dyadlink.streaming.messages import SiteHealth
from rig.notices import printed_notices
from tests.monitor.test_incidents import SESSION

STALLED = Notice(Code.AMPLIFIER_STALLED, Severity.ALARM, "Stalled.", "Check.", "b", subject="eeg")
LATE = Notice(Code.DATA_LATE, Severity.ALARM, "Late.", "Wait.", "a", participant="p2")
GAP = Notice(Code.AMPLIFIER_GAP, Severity.WARNING, "Gap.", site="b", subject="eeg")
DISK = Notice(Code.DISK_LOW, Severity.ALARM, "Low.", "Free.", "a")


def tell(terminal, notices):
    """Does as site a does, which has another site's notices from that site's health."""
    for count, notice in enumerate(notices, 1):
        sites = []
        for name in SESSION.sites:
            alarms = [one for one in notices[:count] if one.site == name and one.is_alarm]
            sites.append(SiteStatus(name, "running", None, SiteHealth().with_notices(alarms, [])))
        terminal.notify(notice if notice.site == "a" else notice.told_by("b"))
        terminal.show(Status("test", "a", 5.0, None, [], sites, None, settings=SESSION))
        terminal.print()


def log_view(monkeypatch):
    """It prints one status line, before any notice."""
    monkeypatch.setattr(view, "LOG_EVERY_S", 1e9)
    terminal = view._TerminalView(None)
    terminal.show(Status("test", "a", None, None, [], [], None, settings=SESSION))
    terminal.print()
    return terminal


def test_a_log_has_one_problem_for_each_cause_and_loses_no_line(capsys, monkeypatch):
    tell(log_view(monkeypatch), [STALLED, LATE, DISK, GAP])
    said = capsys.readouterr().err
    assert [line[9:] for line in said.splitlines()] == [
        "PROBLEM: At b: Stalled. Check. [amplifier_stalled]",
        "  and so: Late. Wait. [data_late]",
        "PROBLEM: Low. Free. [disk_low]",
        "  from amplifier_stalled: At b: Gap. [amplifier_gap]",
    ]
    assert all(notice.is_problem for notice in printed_notices(said))


def test_the_panel_has_the_cause_on_top_though_its_consequence_came_first(monkeypatch):
    monkeypatch.setattr(view, "DRAW_EVERY_S", 0)
    live = Live(console=Console(file=io.StringIO()), auto_refresh=False)
    tell(view._TerminalView(live), [LATE, STALLED])
    console = Console(file=io.StringIO())
    console.print(live.renderable)
    *_, cause, consequence = console.file.getvalue().splitlines()
    assert (cause, consequence) == ("PROBLEM: At b: Stalled. Check.", "  and so: Late. Wait.")


def prefixes(capsys):
    return [line[9:].split(":")[0] for line in capsys.readouterr().err.splitlines()]


def test_a_status_line_is_nothing_that_a_problem_follows_from(capsys, monkeypatch):
    monkeypatch.setattr(view, "LOG_EVERY_S", 0)
    tell(view._TerminalView(None), [STALLED, LATE])
    assert prefixes(capsys) == ["PROBLEM", "  from amplifier_stalled"]


def test_what_both_sites_tell_or_one_tells_in_new_words_is_one_problem(capsys, monkeypatch):
    same = Notice(Code.SIGNALS_IDENTICAL, Severity.WARNING, "Same.", site="a", participant="p1")
    told = [same, replace(same, site="b"), replace(same, severity=Severity.ALARM)]
    tell(log_view(monkeypatch), [*told, DISK, replace(DISK, text="Lower.")])
    assert prefixes(capsys) == ["PROBLEM", "  again", "  again", "PROBLEM", "  again"]


def test_an_alarm_that_has_cleared_and_returns_is_a_new_problem(capsys, monkeypatch):
    terminal = log_view(monkeypatch)
    for notices in ([DISK], [STALLED], [DISK]):
        tell(terminal, notices)
    assert prefixes(capsys) == ["PROBLEM"] * 3
