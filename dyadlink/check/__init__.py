"""`dyadlink check`: tests one site before the participants come, and records nothing."""
