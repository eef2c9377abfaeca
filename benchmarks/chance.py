"""How often p <= 0.05 when there is no coupling, when there is, and when speech explains it.

    python -m benchmarks.chance DATA [--only strangers story others masks speech listeners]

DATA is the folder of real recordings that the tests use. They pass through the default cleaning.
Percentages are of the windows that have a p, for delta, theta, alpha and beta and then for all.
"""

import argparse
from pathlib import Path

import mne
import numpy as np
from scipy import signal

from dyadlink.analysis_online.plan import LAGS_S
from dyadlink.signals import Signal
from dyadlink.simulation import Coupling, Dyad
from rig.engine_driver import VOICE_B, A, B
from rig.people import SECOND, WindowSeries, added, cleaned, recorded, simulated, story

# The story repeats every 50 s, so a shift must be no multiple of that.
STORY_SHIFT_S = 23
PARTIAL_FROM_S = 30


def show(what, runs, measure="interbrain", **names):
    """Prints one row: how often p <= 0.05 in these runs, by band and in all."""
    p = np.concatenate([series.of("p", measure, **names) for series in runs])
    has_p = np.isfinite(p)
    is_significant = p <= 0.05
    each = [series.above_chance(measure, **names).mean() for series in runs]
    spread = ""
    if len(each) > 1:
        spread = f"; {min(each):.1%} to {max(each):.1%} in {len(each)} runs"
    value, chance = (
        np.nanmean(np.concatenate([series.of(field, measure, **names) for series in runs]))
        for field in ("value", "chance")
    )
    by_band = " ".join(
        f"{fraction:6.1%}" for fraction in is_significant.sum(axis=0) / has_p.sum(axis=0)
    )
    print(
        f"{what:42} {by_band} | {is_significant.sum() / has_p.sum():5.1%}{spread}; "
        f"{has_p.mean():.0%} have a p; PLV {value:.3f}, chance {chance:.3f}",
        flush=True,
    )


def strangers(data):
    (one, layout), (other, _) = map(recorded, sorted((data / "strangers").glob("*.edf")))
    a = cleaned(one, layout)
    b = cleaned(other, layout)
    show("strangers", [WindowSeries({A: a, B: b})])
    shifts = [SECOND * seconds for seconds in (3, 6, 9, 12)]
    pairs = [pair for at in shifts for pair in ((a[:, at:], b), (a, b[:, at:]))]
    show("strangers, started 3 to 12 s apart", [WindowSeries({A: x, B: y}) for x, y in pairs])
    pairs = [(a, added(one, other, layout.sfreq)), (b, added(other, one, layout.sfreq))]
    show("strangers, one added", [WindowSeries({A: x, B: cleaned(y, layout)}) for x, y in pairs])


def listener(data, name):
    return recorded(data / "story" / f"{name}_raw.fif")


def shifted_story(data):
    one, layout = listener(data, "listener-1")
    other, _ = listener(data, "listener-2")
    other = other[:, round(STORY_SHIFT_S * layout.sfreq) :]
    one = one[:, : other.shape[1]]
    a = cleaned(one, layout)
    mixed = cleaned(added(one, other, layout.sfreq), layout)
    show("story listeners, shifted", [WindowSeries({A: a, B: cleaned(other, layout)})])
    show("story listeners, one added", [WindowSeries({A: a, B: mixed})])


def others(data):
    """Cleaned epochs, joined end to end, against someone from another study."""
    third = cleaned(*listener(data, "unresponsive"))[:, 350 * SECOND :]
    dyad = []
    for path in sorted((data / "dyad").glob("*.fif")):
        epochs = mne.read_epochs(path, verbose="error")
        joined = np.hstack(epochs.get_data())
        dyad.append(signal.resample_poly(joined, SECOND, round(epochs.info["sfreq"]), axis=1))
    show("a cleaned dyad with a third listener", [WindowSeries({A: x, B: third}) for x in dyad])
    brain = cleaned(*recorded(data / "vendor" / "test_raw.set"))
    series = WindowSeries({A: brain, VOICE_B: story(data)}, hop_s=0.5)
    show("brain_audio of a story that was not heard", [series], "brain_audio")


def masks(_):
    rng = np.random.default_rng(0)
    length = 200 * SECOND

    def noise(spectrum):
        sources = np.fft.irfft(np.fft.rfft(rng.normal(size=(12, length))) * spectrum)
        return (1 + rng.normal(size=(12, 12))) @ sources

    hz = np.fft.rfftfreq(length, 1 / SECOND)
    pink = 1 / np.sqrt(hz + 0.5)
    alpha = pink + 5 * np.exp(-(((hz - 10) / 0.2) ** 2) / 2)
    show(
        "noise with one sharp alpha peak in both",
        [WindowSeries({A: noise(alpha), B: noise(alpha)})],
    )
    loud = np.repeat(np.exp(rng.normal(size=100)), length // 100)
    show("noise whose level jumps in both", [WindowSeries({w: noise(pink) * loud for w in (A, B)})])
    bursts = np.repeat(rng.random((2, 40)) < 0.3, length // 40, axis=1)
    for what, ons in (("each", bursts), ("both at once", bursts[[0, 0]])):
        brains = [noise(pink) + on * noise(alpha - pink) for on in ons]
        show(f"alpha bursts in {what}", [WindowSeries(dict(zip((A, B), brains, strict=True)))])
    for what, rows in (("all", slice(None)), ("most", slice(9))):
        one = noise(pink)
        other = noise(pink)
        for at in range(10 * SECOND, length, 1500):
            one[rows, at : at + 80] = other[rows, at : at + 80] = np.nan
        show(f"gaps in {what} channels of both at once", [WindowSeries({A: one, B: other})])


def speech(_):
    cases = {
        "speech": {},
        "strong speech": {"response": 10},
        "strong speech and coupling": {"response": 10, "coupling": Coupling((4, 8))},
    }
    for what, settings in cases.items():
        dyads = [Dyad(seed, suppression=0, **settings) for seed in (1, 2)]
        runs = [WindowSeries(simulated(dyad, 120, 8), hop_s=0.5) for dyad in dyads]
        for measure in ("interbrain", "interbrain_partial"):
            show(
                f"{what}: {measure.removeprefix('interbrain_')}",
                runs,
                measure,
                from_s=PARTIAL_FROM_S,
            )


def listeners(data):
    brains = [cleaned(*listener(data, f"listener-{number}")) for number in (1, 2)]
    series = WindowSeries(
        {A: brains[0], B: brains[1], Signal("spoken", "story"): story(data)}, hop_s=0.5
    )
    for measure in ("interbrain", "interbrain_partial"):
        show(f"listeners: {measure}", [series], measure, from_s=PARTIAL_FROM_S)
    for number, name in enumerate("ab", 1):
        show(f"listener {number}: brain_audio", [series], "brain_audio", target=name)
        comparison = ("brain_audio", "story", name)
        by_lag = np.nanmean(
            [window.lags[comparison] for window in series.windows if comparison in window.lags],
            axis=0,
        )
        print(f"  peaks by band at {(1000 * LAGS_S[by_lag.argmax(axis=1)]).round()} ms")


PARTS = {
    "strangers": strangers,
    "story": shifted_story,
    "others": others,
    "masks": masks,
    "speech": speech,
    "listeners": listeners,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    for name in options.only:
        PARTS[name](options.data)


if __name__ == "__main__":
    main()
