"""From the recordings of a session to one aligned data set, and on to FIF, XDF or BIDS.

`run` has the whole way. `alignment/` fits the clocks offline, `dataset/` resamples to one time
base, `formats/` writes the files, and `manifest` describes them in export.json.
"""
