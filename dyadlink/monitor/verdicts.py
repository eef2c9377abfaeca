"""Answers two questions in a few words each, from a status as `/api/status` gives it.

"good" is said only of what has been measured just now, at every site.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from dyadlink.text import join_names

# A trim that leaves a voice too faint to follow.
FAINT_DB = -40.0


@dataclass(frozen=True)
class Verdict:
    level: Literal["good", "warn", "bad", "idle"]
    headline: str
    detail: str = ""


def make_verdicts(status: dict[str, Any]) -> dict[str, Verdict]:
    return {"recording": next(_recording(status)), "hearing": next(_hearing(status))}


def _recording(status: dict[str, Any]) -> Iterator[Verdict]:
    """The gravest first."""
    sites = status["sites"]
    phase = status["phase"]
    if status["elapsed_s"] is None:
        if phase == "ended":
            yield Verdict("idle", "Nothing was recorded", "The session never started.")
        awaited = join_names(status["waiting_for"]) or "the devices and the clocks"
        yield Verdict("idle", "Not recording yet", f"Waiting for {awaited}.")
    if phase == "ending":
        yield Verdict("idle", "Closing the files", "Leave the site running until it has ended.")
    if phase == "ended":
        yield from _ended(status)
    if stalled := join_names(f"{name} at {s['name']}" for s in sites for name in s["stalled"]):
        yield Verdict("bad", "No, data are being lost", f"Nothing is written of {stalled}.")
    if idle := _names(s for s in sites if s["phase"] not in ("running", "not connected")):
        yield Verdict("bad", f"Not at {idle}", f"Recording goes on at {status['site']}.")
    if troubled := _names(s for s in sites if "disk" in s["troubled"]):
        yield Verdict("bad", "At risk", f"See the alarm on the disk at {troubled}.")
    if away := _names(s for s in sites if s["phase"] == "not connected"):
        yield Verdict("warn", f"Here yes, {away} unknown", "Each site records without the link.")
    if unproven := _names(s for s in sites if not _has_written(s)):
        yield Verdict("idle", "Starting", f"Waiting for the first samples on disk at {unproven}.")
    if failed := _names(s for s in sites if s["has_failed"]):
        yield Verdict("warn", "Yes, but with a gap", f"A part has failed at {failed}.")
    yield Verdict("good", "Yes, recording", "Every source is reaching its disk.")


def _ended(status: dict[str, Any]) -> Iterator[Verdict]:
    others = [site for site in status["sites"] if site["name"] != status["site"]]
    closed = f"The files of {status['site']} are closed."
    if not status["ending"]["is_complete"]:
        yield Verdict("bad", "Ended incomplete", "A part failed. The terminal says which.")
    if failed := _names(s for s in others if s["has_failed"] or s["stalled"]):
        yield Verdict("bad", f"Saved here, incomplete at {failed}", f"{closed} See the alarms.")
    if away := _names(s for s in others if s["phase"] == "not connected"):
        yield Verdict("warn", f"Saved here, {away} unknown", f"{closed} Ask at {away}.")
    if running := _names(s for s in others if s["phase"] != "ended"):
        yield Verdict("warn", f"Saved here, {running} goes on", closed)
    yield Verdict("good", "Recorded and saved", closed)


def _has_written(site: dict[str, Any]) -> bool:
    return all(s["samples"] for s in site["streams"] if s["name"] in site["amplifiers"])


def _hearing(status: dict[str, Any]) -> Iterator[Verdict]:
    sites = status["sites"]
    mixer = status["mixer"] or {"sources": [], "routes": []}
    if not any(site["microphones"] for site in sites):
        yield Verdict("idle", "No sound in this session", "No site has a microphone.")
    if status["phase"] != "recording":
        yield Verdict("idle", "Not known yet" if status["elapsed_s"] is None else "No longer")
    if away := _names(s for s in sites if s["phase"] in ("not connected", "ended")):
        yield Verdict("bad", f"No, cut off from {away}", "No sound crosses, either way.")
    voices = [(s["name"], voice) for s in sites for voice in s["voices"]]
    deaf = (f"from {v['site']} to {name}" for name, v in voices if v["delay_s"] is None)
    if missing := join_names(deaf):
        yield Verdict("bad", "No, sound is missing", f"None arrives {missing}.")
    if troubled := _names(s for s in sites if "sound" in s["troubled"]):
        yield Verdict("bad", "Not reliably", f"See the alarm on the sound at {troubled}.")
    people = {name for site in sites for name in site["participants"]}
    sources = [source for source in mixer["sources"] if source["name"] in people]
    if muted := join_names(source["name"] for source in sources if source["is_muted"]):
        yield Verdict("warn", f"Muted: {muted}", "Nobody hears a muted microphone.")
    faint = [source["name"] for source in sources if source["gain_db"] <= FAINT_DB]
    faint += [
        f"{route['source']} to {route['to']}"
        for route in mixer["routes"]
        if route["gain_db"] <= FAINT_DB and {route["source"], route["to"]} <= people
    ]
    if faint:
        yield Verdict("warn", f"Turned down: {join_names(faint)}", "Raise the gain to hear them.")
    if dead := join_names(name for s in sites for name in s["dead_microphones"] if name in people):
        yield Verdict("warn", f"No signal from {dead}", "Check the microphone, cable and input.")
    if talking := join_names(source["name"] for source in mixer["sources"] if source["talkback"]):
        yield Verdict("warn", "Yes, and talkback is on", f"The participants also hear {talking}.")
    delay_s = max((voice["delay_s"] for _, voice in voices), default=None)
    delay = "" if delay_s is None else f"Delay up to {delay_s * 1000:.0f} ms. "
    if cardless := _names(s for s in sites if s["participants"] and not s["has_sound_card"]):
        where = f" at {cardless}" if status["mixer"] else ""
        yield Verdict("good", "Sound is arriving", f"{delay}No sound card{where} plays it.")
    yield Verdict("good", "Yes", f"{delay}Nobody is muted.")


def _names(sites: Iterable[dict[str, Any]]) -> str:
    return join_names(site["name"] for site in sites)
