"""Checks that the tables of a session file fit together, and settles how names are spelled."""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from dyadlink.config.audio import STIMULI, Route
from dyadlink.config.checks.protocol import resolve_protocol
from dyadlink.config.checks.triggers import check_triggers
from dyadlink.config.diagnostics.messages import SessionFileError
from dyadlink.config.participants import Experimenter, Participant
from dyadlink.config.session import Session
from dyadlink.config.sites import Site
from dyadlink.errors import DyadlinkError
from dyadlink.text import dotted, fold, lookup, quote, suggest

Person = TypeVar("Person", Participant, Experimenter)


def resolve_references(session: Session) -> Session:
    """The session with every reference spelled as the thing that it names."""
    _check_names(session)
    session = session.model_copy(
        update={
            "participants": {
                name: _participant(session, name, participant)
                for name, participant in session.participants.items()
            },
            "experimenters": {
                name: _at_site(session, "experimenters", name, experimenter)
                for name, experimenter in session.experimenters.items()
            },
        }
    )
    _check_shared_amplifiers(session)
    _check_sound_cards(session)
    _check_rvalues(session)
    check_triggers(session)
    sites = {name: _delay_channels(session, name) for name in session.sites}
    routes = tuple(_route(session, at, route) for at, route in enumerate(session.audio.routes))
    simulation = session.simulation
    if simulation.coupling_band is not None:
        key = "simulation.coupling_band"
        band = _named(simulation.coupling_band, session.analysis.bands, key, "band")
        simulation = simulation.model_copy(update={"coupling_band": band})
    audio = session.audio.model_copy(update={"routes": routes})
    resolved = {"sites": sites, "audio": audio, "simulation": simulation}
    return session.model_copy(update=resolved | {"protocol": resolve_protocol(session)})


def site_named(session: Session, site: str, path: Path) -> str:
    """The site that --site stands for, in the session from `path`."""
    if (name := lookup(site, session.sites)) is None:
        raise DyadlinkError(f"{path} has no site {quote(site)}. {suggest(site, session.sites)}")
    return name


def _named(name: str, known: Iterable[str], key: str, what: str) -> str:
    found = lookup(name, known)
    if found is None:
        raise DyadlinkError(f"{key} is {quote(name)}, which is no {what}. {suggest(name, known)}")
    return found


def _check_names(session: Session) -> None:
    """Names become file names, and some disks ignore letter case."""

    def within(table: str, site: str | None = None) -> list[tuple[str, ...]]:
        if site is None:
            return [(table, name) for name in getattr(session, table)]
        return [("sites", site, table, name) for name in getattr(session.sites[site], table)]

    people = within("participants") + within("experimenters")
    groups = [
        within("sites"),
        within("stimuli"),
        [(STIMULI,), *people, *(keys for site in session.sites for keys in within("inputs", site))],
        [*people, *(keys for site in session.sites for keys in within("outputs", site))],
        *(within("amplifiers", site) for site in session.sites),
    ]
    for group in groups:
        first: dict[str, tuple[str, ...]] = {}
        for keys in group:
            if (taken := first.setdefault(fold(keys[-1]), keys)) != keys:
                raise SessionFileError(
                    f"the name {quote(taken[-1])} is taken twice (letter case aside, and "
                    f"{quote(STIMULI)} is the mixer's). Give each its own name.",
                    *keys,
                )


def _at_site(session: Session, table: str, name: str, person: Person) -> Person:
    site = _named(person.site, session.sites, dotted(table, name, "site"), "site in this file")
    return person.model_copy(update={"site": site})


def _participant(session: Session, name: str, participant: Participant) -> Participant:
    participant = _at_site(session, "participants", name, participant)
    amplifiers = session.sites[participant.site].amplifiers
    key = dotted("participants", name)
    if participant.amplifier is not None and not amplifiers:
        table = dotted("sites", participant.site, "amplifiers", participant.amplifier)
        raise DyadlinkError(
            f"{key}.amplifier is {quote(participant.amplifier)}, but {participant.site} has no "
            f"amplifier. Add [{table}], or check its spelling."
        )
    if participant.amplifier is not None:
        what = f"amplifier at {participant.site}"
        amplifier = _named(participant.amplifier, amplifiers, f"{key}.amplifier", what)
        return participant.model_copy(update={"amplifier": amplifier})
    if participant.channels is not None:
        raise DyadlinkError(f"{key} has channels but no amplifier. Add amplifier to it.")
    return participant


def _check_shared_amplifiers(session: Session) -> None:
    """One brain compared with itself would look like perfect synchrony."""
    wired = [(name, p) for name, p in session.participants.items() if p.amplifier is not None]
    for at, (name, one) in enumerate(wired):
        for other_name, other in wired[:at]:
            if _source(session, one) != _source(session, other):
                continue
            mine, theirs = ({fold(c) for c in p.channels or ()} for p in (one, other))
            if not mine or not theirs or mine & theirs:
                raise SessionFileError(
                    f"participants {other_name} and {name} would share channels of amplifier "
                    f"{quote(one.amplifier)}. Give each a list of channels of their own, or an "
                    "amplifier with its own stream.",
                    *("participants", name, "channels"),
                )


def _source(session: Session, participant: Participant) -> tuple[str, object]:
    """Two amplifiers at a site that name one stream or address are one device."""
    amplifier = session.sites[participant.site].amplifiers[str(participant.amplifier)]
    return participant.site, amplifier.device or participant.amplifier


def _delay_channels(session: Session, site: str) -> Site:
    settings = session.sites[site]
    amplifiers = dict(settings.amplifiers)
    for name, amplifier in settings.amplifiers.items():
        key = dotted("sites", site, "amplifiers", name)
        if amplifier.timecode is not None and settings.timecode is None:
            line = "box" if settings.trigger_box else "simulated"
            raise DyadlinkError(
                f"{key} has a timecode channel, but {site} writes no timecode. Add "
                f'timecode = {{ line = "{line}" }} under [{dotted("sites", site)}].'
            )
        if (copy := amplifier.audio_copy) is not None:
            if amplifier.timecode and fold(amplifier.timecode.channel) == fold(copy.channel):
                raise DyadlinkError(
                    f"{key} has {quote(copy.channel)} as both its timecode and its audio_copy. "
                    "Give each its own channel."
                )
            what = f"sound that {site} records"
            sound = _named(copy.sound, session.sounds(site), f"{key}.audio_copy.sound", what)
            copy = copy.model_copy(update={"sound": sound})
            amplifiers[name] = amplifier.model_copy(update={"audio_copy": copy})
    return settings.model_copy(update={"amplifiers": amplifiers})


def _check_sound_cards(session: Session) -> None:
    for name, site in session.sites.items():
        if (site.inputs and site.audio is None) or (site.outputs and not site.has_sound_card):
            raise DyadlinkError(
                f"{dotted('sites', name)} names inputs or outputs but has no sound card. "
                'Add audio = { device = "..." } to it.'
            )
        owners: dict[int, str] = {}
        for listener, jacks in session.earphones(name).items():
            for jack in jacks:
                if owners.setdefault(jack, listener) != listener:
                    table = "participants" if listener in session.participants else "experimenters"
                    keys = ("sites", name, "outputs") if listener in site.outputs else (table,)
                    raise SessionFileError(
                        f"{owners[jack]} and {listener} are both on output {jack} at {name}. "
                        'Give each earphones of their own, or set earphones = "off".',
                        *(*keys, listener, "earphones"),
                    )


def _check_rvalues(session: Session) -> None:
    computed = ("interbrain", "interbrain_partial", *session.analysis.measures)
    for name, site in session.sites.items():
        if site.results.rvalues not in computed:
            raise DyadlinkError(
                f"{dotted('sites', name, 'results', 'rvalues')} is {quote(site.results.rvalues)}, "
                "which is not computed. Add it to analysis.measures, or use one of: "
                f"{', '.join(computed)}."
            )


def _route(session: Session, number: int, route: Route) -> Route:
    def named(name: str, known: list[str], key: str, what: str) -> str:
        try:
            return _named(name, known, f"audio.routes.{key}", what)
        except DyadlinkError as error:
            raise SessionFileError(str(error), "audio", "routes", number, key) from None

    source = named(route.source, [*session.all_microphones, STIMULI], "from", "microphone or input")
    targets = tuple(named(to, session.all_earphones, "to", "listener or output") for to in route.to)
    return route.model_copy(update={"source": source, "to": targets})
