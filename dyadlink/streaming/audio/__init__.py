"""All that runs in or beside the audio callback: packets, lanes, playout buffer and mixer."""
