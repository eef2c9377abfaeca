"""A report as a reader sees it."""

from html.parser import HTMLParser

from dyadlink.cli.report import _report


class Page(HTMLParser):
    """`rows` are those of every table, as texts; `tags` every element, with its attributes."""

    def __init__(self, path):
        super().__init__()
        self.text = ""
        self.rows = []
        self.tags = []
        self._cell = None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self._cell = len(self.text)

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self.rows[-1].append(self.text[self._cell :])

    def handle_data(self, data):
        self.text += data

    def after(self, *cells):
        """The rest of each row that begins so."""
        return [row[len(cells) :] for row in self.rows if tuple(row[: len(cells)]) == cells]

    @property
    def pictures(self):
        return [attributes["alt"] for tag, attributes in self.tags if tag == "img"]


def report(path, *recordings, replay=None):
    _report(list(recordings), path, replay)
    return Page(path)
