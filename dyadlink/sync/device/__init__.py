"""The sample clock of an amplifier or an audio interface, live and offline."""
