"""`dyadlink report`: one HTML page on a session's quality and results.

`inputs` finds the recordings and results, and `page` puts the sections together. Most other modules
make one section each.
"""
