"""Everything that one site can measure from its own recording."""

from collections.abc import Mapping
from pathlib import Path

import mne
import numpy as np
from msgspec.structs import replace

from dyadlink.calibration import evoked
from dyadlink.calibration.amplifiers import measure_amplifier
from dyadlink.calibration.audio import measure_audio
from dyadlink.calibration.catalogue import KINDS
from dyadlink.calibration.channels import UNITS, probe_stream
from dyadlink.calibration.clock import measure_clock
from dyadlink.calibration.epochs import LOW_PASS_HZ, SFREQ, TIMES_S, ToneEpochs, cut_epochs
from dyadlink.calibration.metrics import Measurements, Metric, trace, typical, unmeasured
from dyadlink.calibration.network import measure_network
from dyadlink.calibration.plan import can_be_tested
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.config.sites import Site
from dyadlink.file_names import file_name
from dyadlink.notices import Notice
from dyadlink.recording.disk.paths import cannot_write
from dyadlink.recording.events import AmplifierEvent, NoticeEvent
from dyadlink.recording.streams import FORMAT_VERSION
from dyadlink.signals import to_info
from dyadlink.site.sharing.policy import PRIVATE_PROBLEM, is_about_signals

MIN_MARKERS = 10
MAX_PROBLEMS = 20


def measure_all(
    take: CalibrationRecording,
    markers: Mapping[str, list[tuple[float, float]]],
    stated: Site,
    folder: Path,
) -> Measurements:
    """`stated` is the site as the session file has it. Epochs go into `folder`."""
    session = take.session
    site = take.site
    found = Measurements()
    for peer in session.peers(site):
        stream = probe_stream(peer)
        probes = take.numbers(stream.type, stream.name, len(UNITS))
        probes[2:] -= take.start_s
        found.add(measure_network(site, peer, probes))
        found.add(measure_clock(take, peer))
    for sender in session.peers(site) or [site]:
        found.add(_markers(take, sender, markers.get(sender, [])))
    found.add(measure_audio(take))

    card = found.find("card_unreported_ms", site, "")
    card_ms = stated.audio.unreported_ms if stated.audio else 0.0
    if card and card.value is not None and card.value >= 0:
        card_ms = card.value
    lags = {}
    for name, amplifier in stated.amplifiers.items():
        findings, lags[name] = measure_amplifier(
            take, name, card_ms / 2000, amplifier.delay_ms / 1000
        )
        found.add(findings)
    for name, participant in session.participants.items():
        if participant.site != site:
            continue
        if not can_be_tested(session, name):
            why = f"{name} needs earphones on a sound card, and an amplifier that is no file."
            found.add(unmeasured(evoked.NAMES, site, name, why))
        elif not take.plan.tones:
            found.add(unmeasured(evoked.NAMES, site, name, "No tones were asked for."))
        else:
            epochs = cut_epochs(take, name, lags[str(participant.amplifier)])
            found.add(evoked.measure_evoked(site, name, epochs))
            if len(epochs.data):
                _save(take, name, epochs, folder / f"tones-{file_name(name)}-epo.fif")
    found.metrics = [_unless_stopped(take, figure) for figure in found.metrics]

    own = _own_problems(take)
    told = [(site, notice.message[:1000]) for notice in own]
    found.problems = list(dict.fromkeys([*found.problems, *told]))
    found.n_signal_problems = len({n.message[:1000] for n in own if is_about_signals(n)})
    return found


def without_brain_data(found: Measurements, site: str) -> Measurements:
    """What a site with `share = "none"` tells the others."""
    why = 'The site has share = "none", so only its own report has this.'
    has_other_problems = len(found.problems) > found.n_signal_problems
    return Measurements(
        [
            Metric(one.name, one.site, one.of, None, why) if one.name in evoked.NAMES else one
            for one in found.metrics
        ],
        [one for one in found.traces if one.plot != "evoked"],
        found.latencies_ms,
        [(site, PRIVATE_PROBLEM)] if has_other_problems else [],
    )


def _own_problems(take: CalibrationRecording) -> list[Notice]:
    """What the other sites said of themselves is in their own findings."""
    peers = take.session.peers(take.site)
    notices = [event.notice(take.site, peers) for _, event in take.recording.events(NoticeEvent)]
    own = [notice for notice in notices if notice.is_problem and notice.site == take.site]
    return own[:MAX_PROBLEMS]


def _unless_stopped(take: CalibrationRecording, figure: Metric) -> Metric:
    """Gives the true reason for a figure that an early stop left out."""
    plan = take.plan
    ends_s = {"Network": plan.network.stop_s, "Markers": plan.audio.stop_s}
    ends_s |= {"Audio": plan.audio.stop_s, "Tone test": plan.tones[-1].at_s if plan.tones else 0}
    if figure.value is None and take.length_s < ends_s.get(KINDS[figure.name].section, 0):
        return replace(figure, note="The run was stopped too early for this.", is_fault=False)
    return figure


def _markers(
    take: CalibrationRecording, sender: str, arrivals: list[tuple[float, float]]
) -> Measurements:
    if len(arrivals) < MIN_MARKERS:
        why = f"Only {len(arrivals)} markers came from {sender}."
        return unmeasured(["marker_delay_ms"], take.site, sender, why, is_fault=True)
    stamps_s, delays_s = np.array(arrivals).T
    label = f"{sender} → {take.site}"
    at_s = stamps_s - take.start_s
    return Measurements(
        [typical("marker_delay_ms", take.site, sender, 1000 * delays_s)],
        [trace("markers", take.site, "From LSL to LSL", label, at_s, 1000 * delays_s, "ms")],
    )


def _save(take: CalibrationRecording, participant: str, epochs: ToneEpochs, path: Path) -> None:
    """With those that hold artifacts, which an analyst may rather repair than lose."""
    amplifier = take.session.participants[participant].amplifier
    infos = [e.info() for _, e in take.recording.events(AmplifierEvent) if e.amplifier == amplifier]
    info = to_info(epochs.channels, SFREQ)
    if infos and infos[-1] is not None:
        picks = [infos[-1]["ch_names"].index(name) for name in info["ch_names"]]
        info = mne.pick_info(infos[-1], picks, verbose="error")
    with info._unlock():
        info["sfreq"], info["lowpass"] = float(SFREQ), min(LOW_PASS_HZ, info["lowpass"])
    info["description"] = f"dyadlink tone test, format_version {FORMAT_VERSION}"
    sites = list(take.session.sites)
    # MNE takes a slash, a colon or a semicolon in the name of an event for its own.
    kinds = {
        site: "local" if site == take.site else f"remote/site{number}"
        for number, site in enumerate(sites, 1)
        if site in epochs.origins
    }
    codes = [sites.index(origin) + 1 for origin in epochs.origins]
    events = np.column_stack([np.rint(epochs.onsets_s * SFREQ), np.zeros(len(codes)), codes])
    event_id = {kind: sites.index(site) + 1 for site, kind in kinds.items()}
    saved = mne.EpochsArray(
        epochs.data, info, events.astype(int), TIMES_S[0], event_id, proj=False, verbose="error"
    )
    try:
        saved.save(path, verbose="error")
    except OSError as error:
        raise cannot_write(path, error) from None
