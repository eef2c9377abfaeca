"""The sample clock of an amplifier or an audio interface: when each of its samples was taken.

- Live, for an amplifier: `online.py`, with `line_fit.py`. `hindsight.py` checks it.
- Offline, for an amplifier: `offline.py`, with `timestamp_summary.py`, `rises.py`, `outliers.py`,
  `step_detection.py`, `drift_fit.py`, `smoother.py`, `mistimed.py` and `counted_gaps.py`.
- For both: `jitter_model.py` and `plausibility.py`.
- Live, for an audio interface: `sound_card.py`.

The offline modules work on a timestamp's *offset*: the timestamp less its sample's number times
the nominal period. The offsets of a perfect clock are constant. A rate error gives them a slope,
frequency drift bends them, and a gap or a clock jump is a step in them.
"""
