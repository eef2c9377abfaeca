"""How another site's clock stood against this one's, fitted in hindsight to the clock probes."""

import numpy as np

from dyadlink.calibration.metrics import Measurements, Name, measured, trace, unmeasured
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.streaming.messages import SiteHealth
from dyadlink.sync.peer.clock import ClockProbe
from dyadlink.sync.peer.offline import fit_peer_clock

NAMES: list[Name] = ["clock_offset_s", "clock_drift_ppm", "clock_bound_ms"]
MAX_JUMPS = 3


def measure_clock(take: CalibrationRecording, peer: str) -> Measurements:
    site = take.site
    probes = take.numbers("ClockProbes", f"probes of {peer}", len(ClockProbe._fields))
    track = fit_peer_clock(probes)
    if track is None:
        return unmeasured(NAMES, site, peer, f"Too few clock probes reached {peer}.", is_fault=True)
    sent_s, peer_received_s, peer_sent_s, received_s = probes
    local_s = (sent_s + received_s) / 2
    fitted_s = track.offset_at(local_s)
    first_s = float(fitted_s[0])
    found = Measurements(
        [
            measured("clock_offset_s", site, peer, first_s),
            measured("clock_drift_ppm", site, peer, track.drift_ppm),
            measured("clock_bound_ms", site, peer, 1000 * track.bound_at(local_s).max()),
        ]
    )
    for jumped_s, size_s in track.jumps:
        at_s = float(take.at_s(np.array(jumped_s)))
        text = f"The clock of {peer} jumped by {1000 * size_s:.1f} ms against ours at {at_s:.0f} s."
        found.problems.append((site, text))
    del found.problems[MAX_JUMPS:]
    # A slow probe says little of the clocks, and would only stretch the plot.
    trips_s = (received_s - sent_s) - (peer_sent_s - peer_received_s)
    is_quick = trips_s <= np.median(trips_s)
    lines = {
        "the quicker half of the probes": (
            local_s[is_quick],
            ((peer_received_s + peer_sent_s) / 2 - local_s)[is_quick],
        ),
        "fit in hindsight": (local_s, fitted_s),
    }
    if peer == take.session.reference:
        lines["as used live"] = live = take.recording.offsets
        error_s = np.abs(live[1] - track.offset_at(live[0])).max()
        found.metrics.append(measured("clock_live_error_ms", site, peer, 1000 * error_s))
    for label, (times_s, offsets_s) in lines.items():
        change_ms = 1000 * (offsets_s - first_s)
        panel = f"{peer}, seen from {site}"
        found.traces.append(trace("clock", site, panel, label, take.at_s(times_s), change_ms, "ms"))
    return found


def compare_ntp(site: str, ours: SiteHealth, peer: str, theirs: SiteHealth) -> Measurements:
    """Each site knows UTC less session time. They differ by the error of the session time."""
    if ours.utc_offset_s is None or theirs.utc_offset_s is None:
        lacking = site if ours.utc_offset_s is None else peer
        why = f"Site {lacking} names no NTP server, or had no answer from one."
        return unmeasured(["clock_ntp_difference_ms"], site, peer, why)
    apart_ms = 1000 * (theirs.utc_offset_s - ours.utc_offset_s)
    bound_ms = 1000 * ((ours.utc_bound_s or 0) + (theirs.utc_bound_s or 0))
    return Measurements(
        [measured("clock_ntp_difference_ms", site, peer, apart_ms, bound_ms=bound_ms)]
    )
