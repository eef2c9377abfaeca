"""Reads the sidecars of our BIDS export, which people edit in spreadsheets and save again."""
