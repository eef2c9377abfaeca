"""The monitor: the web page on which a session is watched and run, and the server behind it.

The daemon (`site/monitor/`) sends messages to the monitor's process (`process.py`). That hands each
to every `Panel`, and the panels answer the HTTP requests of the page, which is in `static/`.
"""
