"""The link between sites: its messages, their transport, and the audio path."""
