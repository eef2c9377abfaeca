"""The audio process, and the daemon's side of it.

In the daemon: `client`, with `commands`, `track_recorder`, `quality` and `levels`. In the audio
process: `process`, with `watchdog` and `file_source`. The real-time path is in `streaming.audio`.
"""
