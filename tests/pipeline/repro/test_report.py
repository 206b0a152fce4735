"""The report, as headless Chromium lays it out."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from scenarios import read_set, write_set

NAMES = ("$x^2$", "<b>x</b>", "=1+1")
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1100,900",
    "--dump-dom",
)
PROBE = """<pre id="probe"></pre><script>
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const texts = (selector, root) => all(selector, root).map(node => node.textContent);
const box = node => node.getBoundingClientRect();
const outside = (inner, outer) => inner.left < outer.left - 3 || inner.right > outer.right + 3
  || inner.top < outer.top - 3 || inner.bottom > outer.bottom + 3;
document.getElementById("probe").textContent = JSON.stringify({
  headings: texts("h2"),
  headlines: texts(".headlines strong"),
  notice: texts(".notice").join(),
  cells: texts("td"),
  charts: all("svg").map(svg => texts("text", svg)),
  smallest: Math.min(...all("svg").map(svg => box(svg).height)),
  clipped: all("svg text").filter(text => outside(box(text), box(text.ownerSVGElement)))
    .map(text => text.textContent),
  firstScreen: box(all(".headlines")[0]).bottom,
  tooWide: document.documentElement.scrollWidth > innerWidth,
  bold: all("b").length,
  fetched: performance.getEntriesByType("resource").length,
});
</script>"""


@pytest.fixture
def browse(tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("there is no chromium on the PATH")

    def look(workspace):
        """The page allows no script, so the probe goes into a copy without that rule."""
        page = (workspace.path / "results/report.html").read_text()
        page, rules = re.subn(r"<meta[^>]*default-src 'none'[^>]*>", "", page)
        assert rules == 1
        (copy := tmp_path / "probed.html").write_text(page.replace("</body>", PROBE))
        as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [chromium, *FLAGS, *as_root, f"--user-data-dir={tmp_path}/profile", copy.as_uri()]
        dom = subprocess.run(command, capture_output=True, text=True, timeout=200).stdout
        return json.loads(html.unescape(re.search('id="probe">(.+?)</pre>', dom, re.S)[1]))

    return look


def test_the_page_leads_with_the_figures_and_labels_every_chart(finished, browse):
    page, metrics = browse(finished), finished.json("results/metrics.json")
    figures = [float(re.search(r"-?[\d.]+", text)[0]) for text in page["headlines"]]
    keys = "bought_kwh", "expected_cost", "cvar", "fresh_cost"
    assert figures == pytest.approx([metrics[key] for key in keys], abs=0.0051)
    assert page["firstScreen"] < 700
    assert "simulated" in page["notice"]
    assert (len(page["headings"]), len(page["charts"])) == (7, 7)
    for texts in page["charts"]:
        assert any(re.search(r"\((kW|USD)\)", text) for text in texts)
        assert "Local time (America/New_York)" in texts or "Cost (USD)" in texts
    assert {"On arrival", "Risk-averse", "LSTM blind to snow"} <= set(page["cells"])
    assert page["smallest"] > 150
    assert (page["clipped"], page["tooWide"], page["fetched"]) == ([], False, 0)


def test_the_charts_clock_is_the_sites(finished):
    page = (finished.path / "results/report.html").read_text()
    ticks = re.findall(r">(\d\d \w\w\w|\d\d:\d\d)</text>", page.partition("</svg>")[0])
    assert (ticks[0], ticks[1], ticks[-1]) == ("06 Mar", "03:00", "07 Mar")


def test_a_users_names_stay_text(workspace, cases, browse):
    scenarios = read_set(cases / "twelve_cars").select([0, 2, 4])
    write_set(replace(scenarios, names=NAMES), workspace.path / "mine")
    workspace.run({"scenario_set": "mine"}, "optimize")
    page = browse(workspace)
    assert page["bold"] == 0
    assert set(NAMES) <= set(page["cells"])
    assert any(set(NAMES) <= set(texts) for texts in page["charts"])
    assert len(page["headlines"]) == 3
    assert "'=1+1," in (workspace.path / "results/cases/costs.csv").read_text()
