"""The signal processing of a live session. Nothing here does I/O or reads a clock.

site_grid      a site's own signals onto the 128 Hz grid, by `preprocessing` and `speech`
aligner        all sites' grid signals, a hop at a time
engine         from hops to a `window` of results, as the `plan` lists them:
  connectivity     PLV and the other measures, with their p-values
  trf              temporal response functions
summary        averages of the windows
"""
