"""Run folders with their reports, as `torchsej learn` writes them."""

import re
from html.parser import HTMLParser

import numpy as np

from tests.known import sp500
from torchsej.cli.main import main

#: A file and a column with names that a browser would take for markup, and a spreadsheet for a formula.
FILE, COLUMN = "=<img src=x>&'.csv", '@SUM(1)<script>"'


def write_prices(path, returns, column="close"):
    (100 * np.exp(returns.cumsum())).to_csv(path, header=[column])
    return path


def learn(data, out, *words):
    assert main(["learn", str(data), *words, "--seed", "0", "--out", str(out)]) in (
        0,
        3,
    )  # it may be too small
    return out


def crash_run(folder):
    """Merton's model through October 1987."""
    data = write_prices(folder / FILE, sp500("1987-08", "1987-11"), COLUMN)
    words = ["--model", "merton", "--method", "particle-learning", "--draws", "512"]
    return learn(data, folder / "run", "--column", COLUMN, *words)


class Page(HTMLParser):
    """The `tags` of a page, each with its attributes, and the `text` that it shows."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)
        self.text = re.sub(r"\s+", " ", self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.lasttag != "style":
            self.text += data

    def handle_endtag(self, tag):
        self.text += "" if tag == "time" else " "
