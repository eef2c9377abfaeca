"""Speech features, voice activity detection and dialogue states."""
