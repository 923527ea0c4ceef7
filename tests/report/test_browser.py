"""The report in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile

import pytest

from tests.report.cases import FILE

NAMES = "chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome"
BROWSER = next(filter(None, map(shutil.which, NAMES)), None)
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync""".split()  # noqa: SIM905
WIDTHS = 360, 1280

pytestmark = pytest.mark.skipif(BROWSER is None, reason="No Chromium or Chrome is on the PATH.")

# The report runs no script, so a page around it takes the measures, in a frame of each width.
MEASURE = """
function measure(frame) {
  const page = frame.contentDocument;
  const all = (selector, within = page) => [...within.querySelectorAll(selector)];
  const box = node => node.getBoundingClientRect(), shown = node => box(node).width > 0;
  const meet = (a, b) => a.left < b.right && b.left < a.right && a.top + 2 < b.bottom && b.top + 2 < a.bottom;
  const labels = all(".plot text").filter(shown), width = page.documentElement.clientWidth;
  return {
    title: page.querySelector("h1").innerText,
    overflow: page.documentElement.scrollWidth - width,
    hidden: all(".scroll, .finding, .parameters td").filter(x => x.scrollWidth > x.clientWidth + 1).length,
    charts: all(".plot").length,
    blank: all(".plot").filter(plot => box(plot).width < 100 || !all("path", plot).some(shown)).length,
    smallest: Math.min(...labels.map(label => box(label).height)),
    clipped: labels.filter(label => box(label).left < 0 || box(label).right > width).map(x => x.textContent),
    colliding: labels.filter(a => labels.some(b => a !== b && meet(box(a), box(b)))).map(x => x.textContent),
    abreast: all(".finding").filter(card => box(card).top === box(all(".finding")[0]).top).length,
  };
}
onload = () => {
  const measures = [...document.querySelectorAll("iframe")].map(measure);
  document.body.replaceChildren(JSON.stringify(measures));
};
"""


def opened(page, *flags):
    sandbox = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [BROWSER, *FLAGS, *sandbox, f"--user-data-dir={profile}", *flags, page.as_uri()]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_report_fits_a_phone_and_a_desk(crash, tmp_path):
    report = html.escape((crash / "report.html").read_text("utf-8"))
    frames = "".join(f'<iframe width="{width}" height="800" srcdoc="{report}"></iframe>' for width in WIDTHS)
    (page := tmp_path / "frames.html").write_text(
        f'<meta charset="utf-8"><script>{MEASURE}</script><body>{frames}', "utf-8"
    )
    body = re.search("<body>(.*)</body>", opened(page, "--dump-dom"), re.DOTALL)[1]
    narrow, wide = json.loads(html.unescape(body))
    for found in (narrow, wide):
        assert found["title"] == f"merton on {FILE}"
        assert found["charts"] > 15 and found["smallest"] >= 11
        assert [found[key] for key in ("overflow", "hidden", "blank")] == [0, 0, 0]
        assert found["clipped"] == found["colliding"] == []
    assert (narrow["abreast"], wide["abreast"]) == (1, 3)


def test_the_report_prints_on_a_few_pages(crash, tmp_path):
    opened(crash / "report.html", f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 5
