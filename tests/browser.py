"""Open a page in Chromium, use its table of creators, and report what a reader would see."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# The page runs no script but its own, so a page around it acts as the reader.
FRAME = """<meta charset="utf-8"><pre id="found"></pre>
<script>
async function visit(frame, steps, hasScripts) {
  const page = frame.contentDocument;
  while (hasScripts && page.getElementById("finder").hidden) {
    await new Promise((wake) => setTimeout(wake, 5));
  }
  const cells = (row) => [...row.cells].map((cell) => cell.textContent);
  const rows = () => [...page.querySelectorAll("#creators tbody tr")].map(cells);
  const tables = [rows()];
  for (const [action, text] of steps) {
    if (action === "search") {
      page.getElementById("search").value = text;
      page.getElementById("search").dispatchEvent(new Event("input"));
    } else {
      [...page.querySelectorAll("button")].find((one) => one.textContent === text).click();
    }
    tables.push(rows());
  }
  const boxes = [page.documentElement, ...page.querySelectorAll(".wide, #creators-box")];
  document.getElementById("found").textContent = JSON.stringify({
    overflow: Math.max(...boxes.map((box) => box.scrollWidth - box.clientWidth)),
    images: [...page.images].map((image) => image.naturalWidth),
    requests: frame.contentWindow.performance.getEntriesByType("resource").length,
    scripts: page.scripts.length,
    title: page.title,
    headings: [...page.querySelectorAll("h2")].map((heading) => heading.textContent),
    text: page.body.innerText.replaceAll("\\u00a0", " "),
    tables,
  });
}
</script>
"""


def chromium(page, *flags):
    if CHROMIUM is None:
        pytest.skip("chromium is not installed")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = [CHROMIUM, "--headless", "--no-first-run", *(f"--disable-{one}" for one in quiet)]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={page.parent / 'profile'}", *flags, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def seen(page, width, *steps, scripts=True):
    """Each step is ("search", text) or ("click", a button's text). `tables` has the rows at first,
    and after each step."""
    attributes = {
        "width": str(width),
        "height": "800",
        "sandbox": "allow-same-origin" + " allow-scripts" * scripts,
        "onload": f"visit(this, {json.dumps(steps)}, {json.dumps(scripts)})",
        "srcdoc": page.read_text("utf-8"),
    }
    written = " ".join(f'{name}="{html.escape(value)}"' for name, value in attributes.items())
    frame = page.with_name("frame.html")
    frame.write_text(f"{FRAME}<iframe {written}></iframe>", "utf-8")
    document = chromium(frame, "--dump-dom", "--virtual-time-budget=600000")
    return json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', document, re.S)[1]))
