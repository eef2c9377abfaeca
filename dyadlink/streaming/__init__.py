"""The link between sites: keys, messages, markers, audio lanes, playout and the mixer."""
