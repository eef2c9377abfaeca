"""A site's trigger box, timecode and trigger channels."""
