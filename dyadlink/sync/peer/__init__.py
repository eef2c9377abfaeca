"""Another site's clock: its offset and rate, live (`clock.py`) and offline (`offline.py`).

Both rest on `offset_filter.py`, which joins a textbook Kalman filter (`kalman.py`), a noise model
for each direction of the network path (`path.py`), and the gating rules (`gating.py`).
"""
