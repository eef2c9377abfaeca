"""`dyadlink analyze`: whole studies, by the recipes of two papers.

`run` drives it. `sources` opens each session, `session_data` cleans it and caches every step, a
recipe (`entrainment` or `suppression`) analyses all sessions, and `results` writes the files.
"""
