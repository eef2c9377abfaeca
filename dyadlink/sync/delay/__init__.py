"""An amplifier's own delay, by the trigger timecode or an audio loop-back channel."""
