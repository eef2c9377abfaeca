"""The experimental protocol: its schedule of blocks, its state, and the cues that follow from it.

Nothing here reads a clock. Times are arguments, in seconds from the session's start.
"""
