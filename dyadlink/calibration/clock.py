"""Measures another site's clock against this one's, by an offline fit to the clock probes."""

import numpy as np

from dyadlink.calibration.metrics import Measurements, Name, measured, trace, unmeasured
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.streaming.messages import SiteHealth
from dyadlink.sync.peer.clock import ClockProbe
from dyadlink.sync.peer.offline import fit_peer_clock

NAMES: list[Name] = ["clock_offset_s", "clock_drift_ppm", "clock_bound_ms"]
MAX_REPORTED_JUMPS = 3


def measure_clock(calibration: CalibrationRecording, peer: str) -> Measurements:
    """Measures the offset, drift and error bound of a peer's clock, and reports its jumps."""
    site = calibration.site
    probes = calibration.numbers("ClockProbes", f"probes of {peer}", len(ClockProbe._fields))
    fit = fit_peer_clock(probes)
    if fit is None:
        return unmeasured(NAMES, site, peer, f"Too few clock probes reached {peer}.", is_fault=True)
    sent_s, peer_received_s, peer_sent_s, received_s = probes
    local_s = (sent_s + received_s) / 2
    fitted_s = fit.offset_at(local_s)
    first_offset_s = float(fitted_s[0])
    found = Measurements(
        [
            measured("clock_offset_s", site, peer, first_offset_s),
            measured("clock_drift_ppm", site, peer, fit.drift_ppm),
            measured("clock_bound_ms", site, peer, 1000 * fit.bound_at(local_s).max()),
        ]
    )
    for jumped_s, size_s in fit.jumps[:MAX_REPORTED_JUMPS]:
        at_s = float(calibration.since_start_s(np.array(jumped_s)))
        text = f"The clock of {peer} jumped by {1000 * size_s:.1f} ms against ours at {at_s:.0f} s."
        found.problems.append((site, text))

    # A slow probe says little about the clocks, and would only stretch the plot.
    round_trips_s = (received_s - sent_s) - (peer_sent_s - peer_received_s)
    is_quick = round_trips_s <= np.median(round_trips_s)
    probed_s = (peer_received_s + peer_sent_s) / 2 - local_s
    curves = {
        "the quicker half of the probes": (local_s[is_quick], probed_s[is_quick]),
        "offline fit": (local_s, fitted_s),
    }
    if peer == calibration.session.reference:
        live_times_s, live_offsets_s = calibration.recording.offsets
        curves["as used live"] = (live_times_s, live_offsets_s)
        error_s = np.abs(live_offsets_s - fit.offset_at(live_times_s)).max()
        found.metrics.append(measured("clock_live_error_ms", site, peer, 1000 * error_s))
    panel = f"{peer}, seen from {site}"
    for label, (times_s, offsets_s) in curves.items():
        since_start_s = calibration.since_start_s(times_s)
        change_ms = 1000 * (offsets_s - first_offset_s)
        found.traces.append(trace("clock", site, panel, label, since_start_s, change_ms, "ms"))
    return found


def compare_ntp(site: str, ours: SiteHealth, peer: str, theirs: SiteHealth) -> Measurements:
    """Checks session time against NTP.

    Each site knows UTC minus session time. The two values differ by the error of session time.
    """
    name: Name = "clock_ntp_difference_ms"
    if ours.utc_offset_s is None or theirs.utc_offset_s is None:
        without_ntp = site if ours.utc_offset_s is None else peer
        why = f"Site {without_ntp} names no NTP server, or had no answer from one."
        return unmeasured([name], site, peer, why)
    difference_ms = 1000 * (theirs.utc_offset_s - ours.utc_offset_s)
    bound_ms = 1000 * ((ours.utc_bound_s or 0) + (theirs.utc_bound_s or 0))
    return Measurements([measured(name, site, peer, difference_ms, bound_ms=bound_ms)])
