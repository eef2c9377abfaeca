"""Data coming in: an amplifier's samples and a lab's markers, timestamped and published on LSL.

`live.py` shows the way of a sample, and `gaps.py` where a gap is detected.
"""
