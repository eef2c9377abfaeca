"""A protocol's timed blocks: its schedule, state and cues. Nothing here reads a clock."""
