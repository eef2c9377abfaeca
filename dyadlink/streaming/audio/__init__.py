"""All that runs in or beside the audio callback.

Out: `callback` → `graph.CapturePath` → `lanes`, as a `packet`.
In: `lanes` → `graph.PlaybackPath` → `playout` → `mixer` → `callback`.
Both paths leave a copy for the recording in a `capture_queue`.

Audio is float32 in units of full scale. A frame is one sample of every channel, and a block is the
frames of one callback. Times are in session time unless a name says otherwise.
"""
