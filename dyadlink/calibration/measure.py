"""Makes every measurement that one site can make from its own recording."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from dyadlink.calibration import evoked
from dyadlink.calibration.amplifiers import measure_amplifier
from dyadlink.calibration.audio import measure_audio
from dyadlink.calibration.catalogue import KINDS, Topic
from dyadlink.calibration.channels import UNITS, probe_stream
from dyadlink.calibration.clock import measure_clock
from dyadlink.calibration.epochs import cut_epochs
from dyadlink.calibration.epochs_file import save_epochs
from dyadlink.calibration.metrics import (
    MAX_TEXT,
    Measurements,
    Metric,
    median_of,
    trace,
    unmeasured,
)
from dyadlink.calibration.network import measure_network
from dyadlink.calibration.plan import can_be_tested
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.config.sites import Site
from dyadlink.file_names import file_name
from dyadlink.notices import Notice
from dyadlink.recording.events import NoticeEvent
from dyadlink.signals import Floats
from dyadlink.site.sharing.policy import PRIVATE_PROBLEM, is_about_signals

MIN_MARKERS = 10
MAX_PROBLEMS = 20


def measure_all(
    calibration: CalibrationRecording,
    markers: Mapping[str, list[tuple[float, float]]],
    stated: Site,
    folder: Path,
) -> Measurements:
    """Measures the network, clocks, markers, audio, amplifiers and tone responses.

    `markers` has, by sender, the timestamp and the delay of each test marker. `stated` is this site
    as the lab's session file has it, with its known delays. The tones' epochs go into `folder`.
    """
    session = calibration.session
    site = calibration.site
    found = Measurements()
    for peer in session.peers(site):
        found.add(measure_network(site, peer, _network_probes(calibration, peer)))
        found.add(measure_clock(calibration, peer))
    for sender in session.peers(site) or [site]:
        found.add(_measure_markers(calibration, sender, markers.get(sender, [])))
    found.add(measure_audio(calibration))

    # A cable measures output and input together, so each direction gets half.
    interface_s = _unreported_latency_ms(found, site, stated) / 2000
    lags = {}
    for name, amplifier in stated.amplifiers.items():
        timing = measure_amplifier(calibration, name, interface_s, amplifier.delay_ms / 1000)
        found.add(timing.measurements)
        lags[name] = timing.lag_s
    for name, participant in session.participants.items():
        if participant.site == site:
            found.add(_measure_tone_test(calibration, name, lags, folder))
    found.metrics = [_explain_early_stop(calibration, metric) for metric in found.metrics]

    notices = _own_problems(calibration)
    problems = [(site, notice.message[:MAX_TEXT]) for notice in notices]
    found.problems = list(dict.fromkeys([*found.problems, *problems]))
    about_signals = {notice.message[:MAX_TEXT] for notice in notices if is_about_signals(notice)}
    found.n_signal_problems = len(about_signals)
    return found


def without_brain_data(found: Measurements, site: str) -> Measurements:
    """Returns what a site with `share = "none"` may send: nothing that comes from EEG or MEG."""
    why = 'The site has share = "none", so only its own report has this.'
    metrics = []
    for metric in found.metrics:
        if metric.name in evoked.NAMES:
            metrics.append(Metric(metric.name, metric.site, metric.of, None, why))
        else:
            metrics.append(metric)
    has_other_problems = len(found.problems) > found.n_signal_problems
    return Measurements(
        metrics=metrics,
        traces=[one for one in found.traces if one.plot != "evoked"],
        latencies_ms=found.latencies_ms,
        problems=[(site, PRIVATE_PROBLEM)] if has_other_problems else [],
    )


def _network_probes(calibration: CalibrationRecording, peer: str) -> Floats:
    """Returns the probes from a peer as `measure_network` takes them."""
    stream = probe_stream(peer)
    probes = calibration.numbers(stream.type, stream.name, len(UNITS))
    probes[2:] -= calibration.start_s  # when each was sent, and when it arrived
    return probes


def _measure_markers(
    calibration: CalibrationRecording, sender: str, arrivals: list[tuple[float, float]]
) -> Measurements:
    site = calibration.site
    if len(arrivals) < MIN_MARKERS:
        why = f"Only {len(arrivals)} markers arrived from {sender}."
        return unmeasured(["marker_delay_ms"], site, sender, why, is_fault=True)
    timestamps_s, delays_s = np.array(arrivals).T
    since_start_s = timestamps_s - calibration.start_s
    delays_ms = 1000 * delays_s
    label = f"{sender} → {site}"
    return Measurements(
        [median_of("marker_delay_ms", site, sender, delays_ms)],
        [trace("markers", site, "From LSL to LSL", label, since_start_s, delays_ms, "ms")],
    )


def _unreported_latency_ms(found: Measurements, site: str, stated: Site) -> float:
    """Returns the audio interface's as just measured, or else as the session file has it."""
    metric = found.find("card_unreported_ms", site, "")
    if metric and metric.value is not None and metric.value >= 0:
        return metric.value
    return stated.audio.unreported_ms if stated.audio else 0.0


def _measure_tone_test(
    calibration: CalibrationRecording,
    participant: str,
    lags: Mapping[str, Callable[[Floats], Floats]],
    folder: Path,
) -> Measurements:
    """Measures a participant's N100, and saves their epochs. `lags` are by amplifier."""
    site = calibration.site
    if not can_be_tested(calibration.session, participant):
        why = (
            f"{participant} needs earphones on an audio interface, and an amplifier that is not "
            "a file."
        )
        return unmeasured(evoked.NAMES, site, participant, why)
    if not calibration.plan.tones:
        return unmeasured(evoked.NAMES, site, participant, "No tones were asked for.")
    amplifier = calibration.session.participants[participant].amplifier
    epochs = cut_epochs(calibration, participant, lags[str(amplifier)])
    found = evoked.measure_evoked(site, participant, epochs)
    if len(epochs.data):
        path = folder / f"tones-{file_name(participant)}-epo.fif"
        save_epochs(calibration, participant, epochs, path)
    return found


def _explain_early_stop(calibration: CalibrationRecording, metric: Metric) -> Metric:
    """Replaces the reason for a missing value, if the run was stopped before its step ended."""
    plan = calibration.plan
    step_ends_s = {
        Topic.NETWORK: plan.network.stop_s,
        Topic.MARKERS: plan.audio.stop_s,
        Topic.AUDIO: plan.audio.stop_s,
        Topic.TONE_TEST: plan.tones[-1].at_s if plan.tones else 0,
    }
    step_end_s = step_ends_s.get(KINDS[metric.name].topic, 0)
    if metric.value is None and calibration.length_s < step_end_s:
        return replace(metric, note="The run was stopped too early for this.", is_fault=False)
    return metric


def _own_problems(calibration: CalibrationRecording) -> list[Notice]:
    """Returns this site's recorded problems. The other sites send theirs themselves."""
    site = calibration.site
    peers = calibration.session.peers(site)
    notices = [event.notice(site, peers) for _, event in calibration.recording.events(NoticeEvent)]
    own = [notice for notice in notices if notice.is_problem and notice.site == site]
    return own[:MAX_PROBLEMS]
