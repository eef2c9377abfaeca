"""Checks that the tables of a session file fit together, and resolves the names that link them.

A reference may differ from what it names in letter case, spaces and the form of accents. After
`resolve_references` it is spelled the same, so that the rest of dyadlink can compare exactly.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from dyadlink.config.amplifiers import Amplifier
from dyadlink.config.audio import STIMULI, AudioSettings, Route
from dyadlink.config.checks.protocol import resolve_protocol
from dyadlink.config.checks.triggers import check_triggers
from dyadlink.config.diagnostics.line_numbers import Keys
from dyadlink.config.diagnostics.messages import SessionFileError, error_at
from dyadlink.config.participants import Experimenter, Participant
from dyadlink.config.session import Session
from dyadlink.config.simulation import Simulation
from dyadlink.config.sites import Site
from dyadlink.errors import DyadlinkError
from dyadlink.text import dotted, fold, lookup, quote, suggest

Person = TypeVar("Person", Participant, Experimenter)


def resolve_references(session: Session) -> Session:
    """Returns the session with every reference spelled as the thing that it names."""
    _check_unique_names(session)
    session = _resolve_people(session)
    _check_shared_amplifiers(session)
    for site in session.sites:
        _check_audio_channels(session, site)
    _check_rvalues(session)
    check_triggers(session)
    resolved = {
        "sites": {site: _resolve_site(session, site) for site in session.sites},
        "audio": _resolve_audio(session),
        "simulation": _resolve_simulation(session),
        "protocol": resolve_protocol(session),
    }
    return session.model_copy(update=resolved)


def site_named(session: Session, site: str, path: Path) -> str:
    """Returns the site that --site names, in the session from `path`."""
    name = lookup(site, session.sites)
    if name is None:
        raise DyadlinkError(f"{path} has no site {quote(site)}. {suggest(site, session.sites)}")
    return name


def _resolve(name: str, known: Iterable[str], what: str, keys: Keys) -> str:
    """Returns the known spelling of `name`, which is the value at `keys` and should be a `what`."""
    found = lookup(name, known)
    if found is None:
        key = dotted(*(key for key in keys if isinstance(key, str)))
        sentence = f"{key} is {quote(name)}, which is no {what}. {suggest(name, known)}"
        raise SessionFileError(sentence, *keys)
    return found


def _check_unique_names(session: Session) -> None:
    """Names become file names, and some file systems ignore letter case."""
    people: list[tuple[str, ...]] = [("participants", name) for name in session.participants]
    people += [("experimenters", name) for name in session.experimenters]
    mixer_inputs = [(STIMULI,), *people]
    mixer_outputs = [*people]
    for name, site in session.sites.items():
        mixer_inputs += [("sites", name, "inputs", input_name) for input_name in site.inputs]
        mixer_outputs += [("sites", name, "outputs", output_name) for output_name in site.outputs]
    _check_unique(("sites", name) for name in session.sites)
    _check_unique(("stimuli", name) for name in session.stimuli)
    _check_unique(mixer_inputs)
    _check_unique(mixer_outputs)
    for name, site in session.sites.items():
        _check_unique(("sites", name, "amplifiers", amplifier) for amplifier in site.amplifiers)


def _check_unique(places: Iterable[tuple[str, ...]]) -> None:
    """The last key of each place is a name, and no two may differ in letter case alone."""
    first_places: dict[str, tuple[str, ...]] = {}
    for keys in places:
        first = first_places.setdefault(fold(keys[-1]), keys)
        if first != keys:
            raise SessionFileError(
                f"the name {quote(first[-1])} is taken twice (letter case aside, and "
                f"{quote(STIMULI)} is the mixer's). Give each its own name.",
                *keys,
            )


def _resolve_people(session: Session) -> Session:
    participants = {name: _resolve_participant(session, name) for name in session.participants}
    experimenters = {
        name: _with_site_resolved(session, experimenter, ("experimenters", name))
        for name, experimenter in session.experimenters.items()
    }
    return session.model_copy(update={"participants": participants, "experimenters": experimenters})


def _with_site_resolved(session: Session, person: Person, table: Keys) -> Person:
    site = _resolve(person.site, session.sites, "site in this file", (*table, "site"))
    return person.model_copy(update={"site": site})


def _resolve_participant(session: Session, name: str) -> Participant:
    table = ("participants", name)
    participant = _with_site_resolved(session, session.participants[name], table)
    if participant.amplifier is None:
        if participant.channels is not None:
            raise error_at(table, "has channels but no amplifier. Add amplifier to it.")
        return participant
    site = participant.site
    keys = (*table, "amplifier")
    amplifiers = session.sites[site].amplifiers
    if not amplifiers:
        missing_table = dotted("sites", site, "amplifiers", participant.amplifier)
        raise error_at(
            keys,
            f"is {quote(participant.amplifier)}, but {site} has no amplifier. "
            f"Add [{missing_table}], or check its spelling.",
        )
    amplifier = _resolve(participant.amplifier, amplifiers, f"amplifier at {site}", keys)
    return participant.model_copy(update={"amplifier": amplifier})


def _check_shared_amplifiers(session: Session) -> None:
    """One participant's data compared with themselves would look like perfect synchrony."""
    recorded = [(name, p) for name, p in session.participants.items() if p.amplifier is not None]
    for index, (name, participant) in enumerate(recorded):
        for other_name, other in recorded[:index]:
            is_same_device = _device_of(session, participant) == _device_of(session, other)
            if is_same_device and _channels_overlap(participant, other):
                raise SessionFileError(
                    f"participants {other_name} and {name} would share channels of amplifier "
                    f"{quote(participant.amplifier)}. Give each a list of channels of their own, "
                    "or an amplifier with its own stream.",
                    *("participants", name, "channels"),
                )


def _device_of(session: Session, participant: Participant) -> tuple[str, object]:
    """Two amplifiers at a site that name one stream or address are one device."""
    amplifier = session.sites[participant.site].amplifiers[str(participant.amplifier)]
    return participant.site, amplifier.device or participant.amplifier


def _channels_overlap(one: Participant, other: Participant) -> bool:
    if not one.channels or not other.channels:  # with no list, a participant has them all
        return True
    return not set(map(fold, one.channels)).isdisjoint(map(fold, other.channels))


def _resolve_site(session: Session, site: str) -> Site:
    settings = session.sites[site]
    amplifiers = {name: _resolve_amplifier(session, site, name) for name in settings.amplifiers}
    return settings.model_copy(update={"amplifiers": amplifiers})


def _resolve_amplifier(session: Session, site: str, name: str) -> Amplifier:
    """Checks the two channels that measure an amplifier's delay: `timecode` and `audio_copy`."""
    site_settings = session.sites[site]
    amplifier = site_settings.amplifiers[name]
    table = ("sites", site, "amplifiers", name)
    if amplifier.timecode is not None and site_settings.timecode is None:
        line = "box" if site_settings.trigger_box else "simulated"
        raise error_at(
            table,
            f"has a timecode channel, but {site} writes no timecode. Add "
            f'timecode = {{ line = "{line}" }} under [{dotted("sites", site)}].',
        )
    audio_copy = amplifier.audio_copy
    if audio_copy is None:
        return amplifier
    if amplifier.timecode and fold(amplifier.timecode.channel) == fold(audio_copy.channel):
        raise error_at(
            table,
            f"has {quote(audio_copy.channel)} as both its timecode and its audio_copy. "
            "Give each its own channel.",
        )
    keys = (*table, "audio_copy", "sound")
    sound = _resolve(audio_copy.sound, session.sounds(site), f"sound that {site} records", keys)
    audio_copy = audio_copy.model_copy(update={"sound": sound})
    return amplifier.model_copy(update={"audio_copy": audio_copy})


def _check_audio_channels(session: Session, name: str) -> None:
    site = session.sites[name]
    if (site.inputs and site.audio is None) or (site.outputs and not site.has_sound_card):
        raise error_at(
            ("sites", name),
            'names inputs or outputs but has no audio interface. Add audio = { device = "..." } '
            "to it.",
        )
    listeners: dict[int, str] = {}
    for listener, outputs in session.earphones(name).items():
        for output in outputs:
            first = listeners.setdefault(output, listener)
            if first != listener:
                raise SessionFileError(
                    f"{first} and {listener} are both on output {output} at {name}. "
                    'Give each earphones of their own, or set earphones = "off".',
                    *_earphones_key(session, name, listener),
                )


def _earphones_key(session: Session, site: str, listener: str) -> Keys:
    if listener in session.sites[site].outputs:
        return "sites", site, "outputs", listener
    table = "participants" if listener in session.participants else "experimenters"
    return table, listener, "earphones"


def _check_rvalues(session: Session) -> None:
    computed = ("interbrain", "interbrain_partial", *session.analysis.measures)
    for name, site in session.sites.items():
        if site.results.rvalues not in computed:
            raise error_at(
                ("sites", name, "results", "rvalues"),
                f"is {quote(site.results.rvalues)}, which is not computed. Add it to "
                f"analysis.measures, or use one of: {', '.join(computed)}.",
            )


def _resolve_audio(session: Session) -> AudioSettings:
    routes = tuple(_resolve_route(session, index) for index in range(len(session.audio.routes)))
    return session.audio.model_copy(update={"routes": routes})


def _resolve_route(session: Session, index: int) -> Route:
    route = session.audio.routes[index]
    table = ("audio", "routes", index)
    inputs = [*session.all_microphones, STIMULI]
    source = _resolve(route.source, inputs, "microphone or input", (*table, "from"))
    targets = tuple(
        _resolve(target, session.all_earphones, "listener or output", (*table, "to"))
        for target in route.to
    )
    return route.model_copy(update={"source": source, "to": targets})


def _resolve_simulation(session: Session) -> Simulation:
    simulation = session.simulation
    if simulation.coupling_band is None:
        return simulation
    keys = ("simulation", "coupling_band")
    band = _resolve(simulation.coupling_band, session.analysis.bands, "band", keys)
    return simulation.model_copy(update={"coupling_band": band})
