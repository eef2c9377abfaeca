"""Another site's clock: its offset and rate, live and offline."""
