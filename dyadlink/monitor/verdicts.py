"""The monitor's first two verdicts: is everything being recorded, and can they hear each other?

Both are computed from the JSON of `/api/status`. Each function tries its rules in order, the most
serious first. A verdict is "good" only if that has been measured just now, at every site.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from dyadlink.assessment.audio_faults import FAINT_DB
from dyadlink.assessment.findings import FindingCode, SessionVerdict
from dyadlink.assessment.quality import SignalKind
from dyadlink.monitor.status import NOT_CONNECTED
from dyadlink.notices import Code, Severity
from dyadlink.text import join_names

Json = dict[str, Any]

# The findings that say that data were lost or spoiled, besides those about a brain or a voice.
LOSSES = (
    FindingCode.SITE_ABSENT,
    FindingCode.SITE_CRASHED,
    FindingCode.SITE_FAILED,
    FindingCode.FILE_DAMAGED,
    FindingCode.MARKERS_LOST,
)
# While one of these alarms lasts, what reaches the disk is of no use.
SPOILING = (Code.BRAIN_UNUSABLE, Code.SIGNALS_IDENTICAL)
NO_MIXER: Json = {
    "sources": [],
    "heard": [],
    "pending": [],
    "added_delay_ms": 0.0,
    "planned_delay_ms": 0.0,
}


@dataclass(frozen=True)
class Verdict:
    """The answer to one question, in a few words. It is "idle" while there is nothing to judge."""

    level: Literal["good", "warn", "bad", "idle"]
    headline: str
    detail: str = ""


def make_verdicts(status: Json) -> dict[str, Verdict]:
    return {"recording": _recording(status), "hearing": _hearing(status)}


def _recording(status: Json) -> Verdict:
    phase = status["phase"]
    if status["elapsed_s"] is None:
        if phase == "ended":
            return Verdict("idle", "Nothing was recorded", "The session never started.")
        awaited = join_names(status["waiting_for"]) or "the devices and the clocks"
        return Verdict("idle", "Not recording yet", f"Waiting for {awaited}.")
    if phase == "ending":
        return Verdict("idle", "Closing the files", "Leave the site running until it has ended.")
    if phase == "ended":
        return _recording_after_the_end(status)
    return _recording_while_running(status)


def _recording_while_running(status: Json) -> Verdict:
    sites = status["sites"]
    # What a disk refuses waits in memory, and the operator can still save it.
    refusing = sorted({alarm["site"] for alarm in _active_alarms(status, [Code.DISK_REFUSES])})
    stalled = [
        f"{stream} at {site['name']}"
        for site in sites
        for stream in site["stalled"]
        if site["name"] not in refusing
    ]
    if stalled:
        detail = f"Nothing is written of {join_names(stalled)}."
        return Verdict("bad", "No, data are being lost", detail)
    if refusing:
        detail = f"See the alarm on the disk at {join_names(refusing)}, and act at once."
        return Verdict("bad", "No, a disk takes no data", detail)
    if idle := _names(site for site in sites if site["phase"] not in ("running", NOT_CONNECTED)):
        return Verdict("bad", f"Not at {idle}", f"Recording goes on at {status['site']}.")
    if at_risk := _names(site for site in sites if "disk" in site["troubled"]):
        return Verdict("bad", "At risk", f"See the alarm on the disk at {at_risk}.")
    if spoiling := _active_alarms(status, SPOILING):
        return Verdict("bad", "No, data are being spoiled", spoiling[0]["cause"])
    losses = _losses(status)
    if unknown := _names(site for site in sites if site["phase"] == NOT_CONNECTED):
        detail = f"If only the link is down, recording goes on there. Ask at {unknown}."
        return Verdict("warn", f"Here yes, {unknown} unknown", detail)
    if losses:
        return Verdict("warn", "Recording, but with a loss", losses[0]["text"])
    if starting := _names(site for site in sites if not _has_written_samples(site)):
        return Verdict("idle", "Starting", f"Waiting for the first samples on disk at {starting}.")
    if failed := _names(site for site in sites if site["has_failed"]):
        return Verdict("warn", "Yes, but with a gap", f"A part has failed at {failed}.")
    return Verdict("good", "Yes, recording", "Every source is reaching its disk.")


def _recording_after_the_end(status: Json) -> Verdict:
    others = [site for site in status["sites"] if site["name"] != status["site"]]
    closed = f"The files of {status['site']} are closed."
    if not status["ending"]["is_complete"]:
        detail = _worst_loss(status, [status["site"]]) or "A part failed. The terminal says which."
        return Verdict("bad", "Ended incomplete", detail)
    if failed := [site["name"] for site in others if site["has_failed"] or site["stalled"]]:
        if _has_crashed_here(status):
            headline = f"Incomplete here and at {join_names(failed)}"
            return Verdict("bad", headline, _losses(status)[0]["text"])
        detail = _worst_loss(status, failed) or f"{closed} Ask at {join_names(failed)}."
        return Verdict("bad", f"Saved here, incomplete at {join_names(failed)}", detail)
    if unknown := _names(site for site in others if site["phase"] == NOT_CONNECTED):
        return Verdict("warn", f"Saved here, {unknown} unknown", f"{closed} Ask at {unknown}.")
    if running := _names(site for site in others if site["phase"] != "ended"):
        return Verdict("warn", f"Saved here, {running} goes on", closed)
    assessment = status["assessment"]
    if assessment and assessment["verdict"] != SessionVerdict.USABLE:
        worst = assessment["findings"][0]["text"]
        if assessment["verdict"] == SessionVerdict.UNUSABLE:
            return Verdict("bad", "Saved, but unusable", worst)
        return Verdict("warn", "Saved, but check it", worst)
    return Verdict("good", "Recorded and saved", closed)


def _losses(status: Json) -> list[Json]:
    """Returns the findings on what was recorded that lower the verdict, the most harmful first."""
    findings = status["assessment"]["findings"] if status["assessment"] else []
    return [
        finding
        for incident in findings
        for finding in [incident, *incident["consequences"]]
        if finding["severity"] != Severity.INFO
        and (finding["code"] in LOSSES or finding["signal"] in (SignalKind.BRAIN, SignalKind.VOICE))
    ]


def _worst_loss(status: Json, sites: list[str]) -> str | None:
    """Returns the sentence on the most harmful loss at these sites, if there is one."""
    return next((loss["text"] for loss in _losses(status) if loss["site"] in sites), None)


def _has_crashed_here(status: Json) -> bool:
    """Whether this site has rejoined after a crash, so that its last run is not all of it."""
    own = [loss for loss in _losses(status) if loss["site"] == status["site"]]
    return any(loss["code"] == FindingCode.SITE_CRASHED for loss in own)


def _active_alarms(status: Json, codes: Iterable[Code]) -> list[Json]:
    return [one for one in status["alarms"] if one["code"] in codes and one["ended_s"] is None]


def _has_written_samples(site: Json) -> bool:
    """Whether samples of each of the site's amplifiers have reached its disk."""
    amplifiers = [stream for stream in site["streams"] if stream["name"] in site["amplifiers"]]
    return all(stream["samples"] for stream in amplifiers)


def _hearing(status: Json) -> Verdict:
    sites = status["sites"]
    if not any(site["microphones"] for site in sites):
        return Verdict("idle", "No audio in this session", "No site has a microphone.")
    mixer = status["mixer"] or NO_MIXER
    if status["phase"] != "recording":
        if status["elapsed_s"] is not None:
            return Verdict("idle", "No longer")
        # The mixer already works, but the microphones are judged only from the start.
        is_ready = all(site["phase"] == "ready" for site in sites)
        warning = _mixer_warning(sites, mixer) if is_ready else None
        return warning or Verdict("idle", "Not known yet")
    verdict = _audio_failure(sites) or _mixer_warning(sites, mixer) or _audio_is_arriving(status)
    if not mixer["pending"]:
        return verdict
    pending = " ".join(
        f"Pending at {join_names(control['sites'])}: {control['text']}."
        for control in mixer["pending"]
    )
    if verdict.level == "bad":
        return Verdict("bad", verdict.headline, f"{verdict.detail} {pending}")
    return Verdict("warn", "A change is pending", pending)


def _audio_failure(sites: list[Json]) -> Verdict | None:
    """Returns a verdict if audio does not arrive, or is unreliable."""
    if gone := _names(site for site in sites if site["phase"] in (NOT_CONNECTED, "ended")):
        return Verdict("bad", f"No, cut off from {gone}", "No audio arrives in either direction.")
    missing = [
        f"from {voice['site']} to {site['name']}"
        for site in sites
        for voice in site["voices"]
        if voice["delay_s"] is None
    ]
    if missing:
        return Verdict("bad", "No, audio is missing", f"None arrives {join_names(missing)}.")
    if unreliable := _names(site for site in sites if "sound" in site["troubled"]):
        return Verdict("bad", "Not reliably", f"See the alarm on the audio at {unreliable}.")
    return None


def _mixer_warning(sites: list[Json], mixer: Json) -> Verdict | None:
    """Returns a verdict if a microphone or the mixer changes whom the participants hear."""
    participants = {name for site in sites for name in site["participants"]}
    microphones = [source for source in mixer["sources"] if source["name"] in participants]

    if muted := _names(source for source in microphones if source["is_muted"]):
        return Verdict("warn", f"Muted: {muted}", "Nobody hears a muted microphone.")

    dialogue = [route for route in mixer["heard"] if route["source"] in participants]
    if off := [route for route in dialogue if route["gain_db"] is None]:
        unheard = join_names((f"{route['to']} does not hear {route['source']}" for route in off), 2)
        detail = "The route is off, or the listener has no earphones."
        return Verdict("warn", f"No: {unheard}", detail)

    faint = [
        f"{route['source']} to {route['to']}" for route in dialogue if route["gain_db"] <= FAINT_DB
    ]
    if faint:
        return Verdict("warn", f"Turned down: {join_names(faint)}", "Raise the gain to hear them.")

    dead = [name for site in sites for name in site["dead_microphones"] if name in participants]
    if dead:
        detail = "Check the microphone, cable and input."
        return Verdict("warn", f"No signal from {join_names(dead)}", detail)

    talkback = [
        f"{route['to']} also hears {route['source']}"
        for route in mixer["heard"]
        if route["source"] not in participants and route["gain_db"] is not None
    ]
    if talkback:
        detail = f"{join_names(talkback)}. {_delay(sites, mixer)}"
        return Verdict("warn", "Yes, and talkback is on", detail.strip())

    if mixer["added_delay_ms"] != round(mixer["planned_delay_ms"], 3):
        headline = f"Yes, with {mixer['added_delay_ms']:g} ms added"
        detail = f"{_delay(sites, mixer)}The session file adds {mixer['planned_delay_ms']:g} ms."
        return Verdict("warn", headline, detail)
    return None


def _delay(sites: list[Json], mixer: Json) -> str:
    """Returns a sentence on the longest delay from a mouth to an ear, and a space; or nothing."""
    added_ms = mixer["added_delay_ms"]
    delays_ms = [
        voice["delay_s"] * 1000 + (added_ms if site["has_sound_card"] else 0.0)
        for site in sites
        for voice in site["voices"]
        if voice["delay_s"] is not None
    ]
    if not delays_ms:
        return f"The mixer adds {added_ms:g} ms. " if added_ms else ""
    added = f", of which {added_ms:g} ms are added" if added_ms else ""
    return f"Delay up to {max(*delays_ms, added_ms):.0f} ms{added}. "


def _audio_is_arriving(status: Json) -> Verdict:
    sites = status["sites"]
    delay = _delay(sites, status["mixer"] or NO_MIXER)
    silent = _names(site for site in sites if site["participants"] and not site["has_sound_card"])
    if silent:
        where = f" at {silent}" if status["mixer"] else ""  # with no mixer, that is every site
        return Verdict("good", "Audio is arriving", f"{delay}No audio interface{where} plays it.")
    return Verdict("good", "Yes", f"{delay}No participant is muted.")


def _names(entries: Iterable[Json]) -> str:
    """Returns the entries' names as a list in words, which is empty if there are none."""
    return join_names(entry["name"] for entry in entries)
