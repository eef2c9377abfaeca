"""Finds a participant's points in each condition, and says why there are too few."""

import numpy as np

from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.study import Points
from dyadlink.analysis_offline.suppression.encoding import N_LAGS
from dyadlink.analysis_offline.suppression.plan import MIN_SECONDS, SuppressionPlan
from dyadlink.analysis_online.speech.dialogue import UNKNOWN, DialogueStateTracker
from dyadlink.analysis_online.trf.conditions import FROM_OWN_VOICE, STATE_OF
from dyadlink.errors import DyadlinkError
from dyadlink.signals import GRID_SFREQ, Flags

ALWAYS = "always"


def condition_points(session: SessionData, name: str, is_usable: Flags, condition: str) -> Points:
    """Returns the points at which it has held for all the lags before. `is_usable` is (points,)."""
    is_known = np.array([is_usable, is_usable])  # (own | partner, points)
    tracker = DialogueStateTracker(np.array([True, False]), N_LAGS)
    if condition == ALWAYS:
        # If nobody ever speaks, the state is known wherever all the lags are usable.
        return np.flatnonzero(tracker.push(np.zeros_like(is_known), is_known) != UNKNOWN)
    if condition in FROM_OWN_VOICE and session.dyad.participants[name].spoken is None:
        return np.empty(0, np.intp)
    states = tracker.push(np.array(session.speaking(name)) & is_known, is_known)
    return np.flatnonzero(states == STATE_OF[condition])


def check_conditions(session: SessionData, name: str, plan: SuppressionPlan) -> None:
    """Raises if a participant has too little of every condition."""
    is_usable = session.usable(name)
    if not _has_enough(session, name, is_usable, plan):
        raise DyadlinkError(describe_shortage(session, name, is_usable, plan))


def describe_shortage(
    session: SessionData, name: str, is_usable: Flags, plan: SuppressionPlan
) -> str:
    """Blames the first that holds: the session's length, what is bad in it, or who speaks."""
    everywhere = np.ones_like(is_usable)
    most_s = max(_seconds(session, name, is_usable, one) for one in plan.conditions)
    sentences = [f"No condition has {MIN_SECONDS} s of usable data: the most is {most_s:.1f} s."]
    if _seconds(session, name, everywhere, ALWAYS) < MIN_SECONDS:
        sentences.append(f"The session lasts only {session.dyad.seconds:.1f} s.")
    elif _has_enough(session, name, everywhere, plan):
        sentences.append(session.describe_losses(name, is_usable))
    else:
        sentences.append("Check the audio and the turns.")
    if (always_s := _seconds(session, name, is_usable, ALWAYS)) >= MIN_SECONDS:
        sentences.append(f"With --conditions always there are {always_s:.1f} s.")
    return " ".join(sentences)


def _has_enough(session: SessionData, name: str, is_usable: Flags, plan: SuppressionPlan) -> bool:
    return any(_seconds(session, name, is_usable, one) >= MIN_SECONDS for one in plan.conditions)


def _seconds(session: SessionData, name: str, is_usable: Flags, condition: str) -> float:
    return len(condition_points(session, name, is_usable, condition)) / GRID_SFREQ
