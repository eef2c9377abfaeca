"""Decides, before the long work, which sessions and participants a recipe can analyse.

`--check` and the analysis itself both go by this, so they leave out the same.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, Protocol

from dyadlink.analysis_offline.common_channels import NO_MATCH, Cap, CommonChannels
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.assessment.findings import Assessment
from dyadlink.errors import DyadlinkError


class RecipeChecks(Protocol):
    """What a recipe asks of a session. Each check raises where the long analysis would fail."""

    min_participants: int

    def check(self, session: SessionData, /) -> None:
        """Checks the session as a whole, whatever is bad in it."""

    def check_participant(self, session: SessionData, name: str, /) -> None:
        """Checks what is usable of one participant."""

    def check_together(self, session: SessionData, names: list[str], /) -> None:
        """Checks the participants who are left, if there are enough."""


class SessionSummary(NamedTuple):
    """What the user is told of a session that could be opened: these fields of its `StudyDyad`."""

    notes: list[str]
    simulated: list[str]
    descriptions: list[str]
    warnings: list[str]
    assessment: Assessment | None
    routine: dict[str, str]
    restated: list[str]


class SessionRoster(NamedTuple):
    """Who can be analysed, with their channels, and why each other participant cannot.

    `refusal` says why the session cannot be analysed at all, if so.
    """

    caps: dict[str, Cap]
    excluded: dict[str, str]
    refusal: str = ""


class CheckedSession(NamedTuple):
    """The outcome of one session's check."""

    summary: SessionSummary
    roster: SessionRoster


def check_session(recipe: RecipeChecks, session: SessionData) -> CheckedSession:
    """Runs in a worker. A session that is refused keeps its verdict, which may tell why."""
    summary = session.cached(("summary",), SessionSummary, partial(_summarise, session))
    key = ("roster", session.settings.conditions)
    try:
        roster = session.cached(key, SessionRoster, partial(_make_roster, recipe, session))
    except DyadlinkError as error:
        roster = SessionRoster({}, {}, str(error))
    return CheckedSession(summary, roster)


def admit(
    rosters: Mapping[str, SessionRoster], min_participants: int, exclude: Callable[[str, str], None]
) -> dict[str, list[str]]:
    """Returns the participants to analyse, by session. `exclude` gets each other name, and why."""
    for session, roster in rosters.items():
        for name, reason in roster.excluded.items():
            exclude(f"{session} {name}", reason)
        if roster.refusal:
            exclude(session, roster.refusal)
    left = {session: roster.caps for session, roster in rosters.items() if not roster.refusal}
    common = CommonChannels([cap for caps in left.values() for cap in caps.values()])
    admitted = {}
    for session, caps in left.items():
        names = []
        for name, cap in caps.items():
            if common.overlaps(cap):
                names.append(name)
            else:
                exclude(f"{session} {name}", NO_MATCH)
        if len(names) >= min_participants:
            admitted[session] = names
        elif names:
            exclude(session, _too_few(names, min_participants))
    return admitted


def _summarise(session: SessionData) -> SessionSummary:
    dyad = session.dyad
    return SessionSummary(
        dyad.notes,
        dyad.simulated,
        dyad.descriptions,
        dyad.warnings,
        dyad.assessment,
        dyad.routine,
        dyad.restated,
    )


def _make_roster(recipe: RecipeChecks, session: SessionData) -> SessionRoster:
    session.check()
    recipe.check(session)
    caps = {}
    excluded = {}
    for name in session.dyad.participants:
        try:
            cap = session.check_participant(name)
            recipe.check_participant(session, name)
        except DyadlinkError as error:
            excluded[name] = str(error)
        else:
            caps[name] = cap
    try:
        _check_together(recipe, session, list(caps))
    except DyadlinkError as error:
        return SessionRoster({}, excluded, str(error))
    return SessionRoster(caps, excluded)


def _check_together(recipe: RecipeChecks, session: SessionData, names: list[str]) -> None:
    if len(names) >= recipe.min_participants:
        recipe.check_together(session, names)
    elif names:
        raise DyadlinkError(_too_few(names, recipe.min_participants))


def _too_few(names: list[str], min_participants: int) -> str:
    return f"The recipe needs {min_participants} participants, and has only {', '.join(names)}."
