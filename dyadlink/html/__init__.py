"""The kit from which every report is built: one HTML file that loads nothing else.

A report is a `parts.Page`, which `render.render` turns into HTML. `plots`, `topomaps` and
`matrices` draw its images.
"""
