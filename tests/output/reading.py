"""Reading a view back, as a person would."""

import re
from html.parser import HTMLParser


def text_rows(shown) -> dict[str, list[str]]:
    """The cells of each line of `repr(shown)`, by its first cell."""
    lines = [re.split(r"\s{2,}", line.strip()) for line in repr(shown).splitlines()]
    return {line[0]: line[1:] for line in lines}


class Page(HTMLParser):
    """The tags, the runs of text and the table rows of `shown._repr_html_()`."""

    def __init__(self, shown):
        super().__init__()
        self.tags, self.texts, self.records = set(), [], []
        self._open, self._headings, self._cells = [], [], []
        self.feed(shown._repr_html_())
        assert not self._open

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._open.append(tag)
        if tag in ("td", "th"):
            self._cells.append("")

    def handle_data(self, data):
        self.texts.append(data)
        if {"td", "th"} & set(self._open):
            self._cells[-1] += data

    def handle_endtag(self, tag):
        assert self._open.pop() == tag
        if tag == "tr":
            if "thead" in self._open:
                self._headings = self._cells
            else:
                self.records.append(dict(zip(self._headings, self._cells, strict=True)))
            self._cells = []

    def table(self, heading: str) -> dict[str, dict[str, str]]:
        """The rows of the table whose first column is `heading`, by their first cell."""
        return {row[heading]: row for row in self.records if next(iter(row)) == heading}
