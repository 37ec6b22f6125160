"""Open a page in a browser, use its table of creators, and report what a reader would see."""

import html
import json
import os
import re
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import pytest

BROWSERS = ("chromium", "firefox")
_PROGRAMS = {"chromium": ("chromium", "chromium-browser"), "firefox": ("firefox-esr", "firefox")}
_SECONDS = 120
_FIREFOX_SETTINGS = {
    "browser.dom.window.dump.enabled": True,
    "app.normandy.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.disabled": True,
}


def _program(browser):
    found = next(filter(None, map(shutil.which, _PROGRAMS[browser])), None)
    return found or pytest.skip(f"{browser} is not installed")


def chromium(page, *flags):
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = [_program("chromium"), "--headless", "--no-first-run"]
    command += [f"--disable-{one}" for one in quiet]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={page.parent / 'profile'}", *flags, page.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=_SECONDS, check=True)
    return done.stdout


def firefox(page, is_dark=False):
    """The line that the page dumps after FOUND. Firefox would run on, so it is then ended."""
    profile = page.parent / "firefox"
    profile.mkdir(exist_ok=True)
    settings = _FIREFOX_SETTINGS | {"layout.css.prefers-color-scheme.content-override": 1 - is_dark}
    lines = (f"user_pref({json.dumps(key)}, {json.dumps(one)});" for key, one in settings.items())
    (profile / "user.js").write_text("\n".join(lines))
    command = [_program("firefox"), "--headless", "--offline", "--no-remote", "--profile", profile]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "encoding": "utf-8"}
    environment = os.environ | {"HOME": str(profile)}
    with subprocess.Popen(
        [*command, page.as_uri()], env=environment, start_new_session=True, **streams
    ) as process:
        timer = threading.Timer(_SECONDS, os.killpg, (process.pid, signal.SIGKILL))
        timer.start()
        try:
            return next(line for line in process.stdout if line.startswith("FOUND"))[5:]
        finally:
            timer.cancel()
            os.killpg(process.pid, signal.SIGKILL)


def view(page, width, *steps, scripts=True):
    """One look at a page. A step is ("search", text), ("click", a button's text), ("filter", a
    column, a value or None) or ("event", the name of one for the window)."""
    return {"html": page.read_text("utf-8"), "width": width, "steps": steps, "scripts": scripts}


def seen(folder, *views, browser="chromium", is_dark=False):
    """What `reader.js` finds in each view. Starting a browser costs more than many views do."""
    script = Path(__file__).with_name("reader.js").read_text("utf-8")
    given = json.dumps(views).replace("<", "\\u003c")
    frame = folder / "frame.html"
    body = f'<pre id="found"></pre><script>{script}\nread({given})</script>'
    frame.write_text(f'<!doctype html><meta charset="utf-8">{body}', "utf-8")
    if browser == "firefox":
        text = firefox(frame, is_dark)
    else:
        scheme = f"--blink-settings=preferredColorScheme={1 - is_dark}"
        document = chromium(frame, "--dump-dom", "--virtual-time-budget=600000", scheme)
        text = html.unescape(re.search(r'<pre id="found">(.*?)</pre>', document, re.S)[1])
    found = json.loads(text)
    assert isinstance(found, list), found
    return found
