"""How sites introduce themselves, start together, stop and rejoin."""
