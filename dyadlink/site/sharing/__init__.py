"""What a site sends to the others: its grid, and raw-data copies."""
