"""Makes a replay source of the signals and settings that a caller of the Python interface gives."""

from collections.abc import Mapping

from dyadlink.acquisition.spatial_files import read_fitted_filters
from dyadlink.analysis_online.site_grid import BrainSetup
from dyadlink.api import inputs
from dyadlink.api.index import unknown_name_error
from dyadlink.config import Analysis, Session, pick_channels
from dyadlink.config.cleaning import Cleaning
from dyadlink.config.participants import MAX_PARTICIPANTS
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.replaying.arrays import ArraySource
from dyadlink.results.trf_files import analysis_with_warm_start
from dyadlink.signals import BRAIN_TYPES, Layout, Signal


def open_array_source(
    layouts: Mapping[Signal, Layout], session: object, analysis: object, cleaning: object
) -> ArraySource:
    """Checks the caller's settings, and returns a source for signals with these `layouts`.

    `session`, `analysis` and `cleaning` are the arguments of `Engine`, not yet checked.
    """
    if session is not None and not isinstance(session, Session):
        raise DyadlinkError("session must be what dyadlink.load_session returns.")
    cleanings = inputs.by_participant("cleaning", cleaning)
    with_brain = [signal.participant for signal in layouts if signal.kind == "brain"]
    _check_names(list(layouts), with_brain, list(cleanings), session)

    base = session.analysis if session else Analysis()
    settings = inputs.with_overrides(base, analysis, "analysis")
    settings = analysis_with_warm_start(settings, with_brain)

    # The order of the participants decides which is a comparison's source.
    order = list(session.participants) if session else [signal.participant for signal in layouts]
    signals = sorted(layouts, key=lambda signal: order.index(signal.participant))
    brains = [
        _brain_setup(signal, layouts[signal], session, cleanings.get(signal.participant))
        for signal in signals
        if signal.kind == "brain"
    ]
    return ArraySource(settings, {signal: layouts[signal] for signal in signals}, brains, Notices())


def _check_names(
    signals: list[Signal], with_brain: list[str], with_cleaning: list[str], session: Session | None
) -> None:
    participants = dict.fromkeys(signal.participant for signal in signals)
    if len(participants) > MAX_PARTICIPANTS:
        raise DyadlinkError(f"These are {len(participants)} people. Keep to {MAX_PARTICIPANTS}.")
    for name in participants:
        if session and name not in session.participants:
            raise unknown_name_error("participant in the session named", name, session.participants)

    with_heard = [signal.participant for signal in signals if signal.kind == "heard"]
    for name in with_cleaning + with_heard:
        if name in with_brain:
            continue
        if name in Cleaning.model_fields:
            raise DyadlinkError(f'cleaning goes by participant, as in {{"p1": {{"{name}": ...}}}}.')
        raise unknown_name_error("brain of", name, with_brain)


def _brain_setup(
    signal: Signal, layout: Layout, session: Session | None, overrides: object
) -> BrainSetup:
    name = signal.participant
    base = session.participants[name].cleaning if session else Cleaning()
    cleaning = inputs.with_overrides(base, overrides, "cleaning", name)
    return BrainSetup(
        participant=name,
        amplifier=name,
        source=layout,
        picks=_picks(signal, layout, session),
        cleaning=cleaning,
        fitted=read_fitted_filters(name, cleaning),
    )


def _picks(signal: Signal, layout: Layout, session: Session | None) -> list[int]:
    """Returns the indices of the session's channels, or else of all good EEG and MEG channels."""
    if session and session.participants[signal.participant].amplifier:
        return pick_channels(session, signal.participant, layout.channels)
    picks = [
        index
        for index, channel in enumerate(layout.channels)
        if channel.type in BRAIN_TYPES and not channel.bad
    ]
    if not picks:
        raise DyadlinkError(
            f"{inputs.argument_of(signal)} has no good EEG or MEG channel. Set its channel types, "
            'as in mne.create_info(32, 500, "eeg").'
        )
    return picks
