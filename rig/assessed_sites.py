"""Simulated sites with a cap and a microphone, and the real assessment, alarms and status JSON."""

from pathlib import Path

import numpy as np

from dyadlink.acquisition.assessors import SignalReport, SiteAssessors
from dyadlink.config import parse_session
from dyadlink.monitor import status_json
from dyadlink.monitor.alarms import Alarms
from dyadlink.monitor.status import NOT_CONNECTED, SiteStatus, Status
from dyadlink.monitor.verdicts import make_verdicts
from dyadlink.signals import Block, Channel, Layout, Signal
from dyadlink.site.assessment.own_run import OwnRun, RunSources
from dyadlink.site.assessment.service import LiveAssessment
from dyadlink.site.service import Service
from dyadlink.streaming.messages import SiteHealth
from rig.simulated_sites import CHANNELS, PARTICIPANTS, World

SESSION = """
session.name = "assessed"
sites.a = {{ amplifiers.eeg.driver = "simulated", audio.simulated = true }}
sites.b = {{ amplifiers.eeg.driver = "simulated", audio.simulated = true, share = "{share}" }}
participants.p1 = {{ site = "a", amplifier = "eeg" }}
participants.p2 = {{ site = "b", amplifier = "eeg" }}
"""
SFREQ = 250
AUDIO_SFREQ = 8000
CHUNK_S = 0.2
LAYOUT = Layout(SFREQ, tuple(Channel(name, "eeg", "V") for name in CHANNELS))


class AssessedWorld(World):
    """`share` is that of site b."""

    def __init__(self, share="analysis"):
        super().__init__()
        self.session = parse_session(SESSION.format(share=share), Path("session.toml"))

    def start(self, name, **options):
        """The site has a `person`, whose signals the test spoils, and an `assessment`."""
        site = super().start(name, **options)
        site.person = site.services.open(Person(site.context, seed=[ord(name), self._n_ticks]))
        person = site.person
        sources = RunSources(
            lambda: person.report, site.marking.current, list, list, person.compare
        )
        own_run = OwnRun(site.context, sources, site.markers)
        assessment = LiveAssessment(site.context, site.link, own_run, lambda _: (), lambda _: None)
        site.assessment = site.services.open(assessment)
        return site


class Person(Service):
    """Gives the assessors noise as EEG and as a voice.

    `spoil_eeg` and `spoil_voice` take a chunk's (channels, samples) and its (samples,) seconds from
    the start. They return other samples, or None for none.
    """

    def __init__(self, context, seed):
        self._context = context
        self._random = np.random.default_rng(seed)
        self.spoil_eeg = self.spoil_voice = lambda data, times_s: data
        self.report = SignalReport()

    def begin(self, start):
        context = self._context
        self._assessors = SiteAssessors(context.session, context.site, {"eeg": LAYOUT}, 0.0)
        self._next_s = start.span.joined_s - start.span.start_s

    def compare(self, spectra):
        self._assessors.compare(spectra)

    def step(self, now_s):
        span = self._context.clock.span
        if span is None or self._context.session_now() - span.start_s < self._next_s + CHUNK_S:
            return
        times_s = self._next_s + np.arange(round(CHUNK_S * SFREQ)) / SFREQ
        noise = 10e-6 * self._random.standard_normal((len(CHANNELS) + 1, len(times_s)))
        eeg = self.spoil_eeg(noise[0] + noise[1:] / 2, times_s)
        if eeg is not None:
            self._assessors.push_brain("eeg", Block(eeg, times_s))
        times_s = self._next_s + np.arange(round(CHUNK_S * AUDIO_SFREQ)) / AUDIO_SFREQ
        voice = self.spoil_voice(0.03 * self._random.standard_normal((1, len(times_s))), times_s)
        track = Signal("spoken", PARTICIPANTS[self._context.site])
        self._assessors.push_audio(track, AUDIO_SFREQ, Block(voice, times_s))
        self._next_s += CHUNK_S
        self.report = self._assessors.report(self._next_s)


def api_status(site, has_ended=False):
    """Returns what the site's /api/status says, where every stream is reaching its disk."""
    context = site.context
    sites = []
    for name in context.session.sites:
        peer = site.link.peers.get(name)
        is_there = peer is None or peer.is_up(context.now()) or peer.has_ended
        phase = (peer or site.link).state.phase if is_there else NOT_CONNECTED
        sites.append(SiteStatus(name, phase, None, SiteHealth()))
    alarms = Alarms()
    alarms.set_active({context.site: context.notices.active()}, 0.0)
    elapsed_s = context.session_now() - site.span.start_s
    status = Status("assessed", context.site, elapsed_s, None, [], sites, None)
    fields = status_json.describe(context.session, context.site, status, 0, alarms.by_urgency(), 0)
    fields |= status_json.describe_assessment(site.assessment.latest, None)
    if has_ended:
        fields |= {"phase": "ended", "ending": {"is_complete": True}}
    return fields | {"verdicts": make_verdicts(fields)}
