"""Audio interfaces, and the files that stand in for them."""
