"""Chromium, for the tests of the site, the slides and the notebooks."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which(os.environ.get("RKF_CHROMIUM", "chromium"))
needs_browser = pytest.mark.skipif(
    not CHROMIUM and not os.environ.get("CI"),
    reason="no browser: install chromium, or name it in RKF_CHROMIUM",
)

FAULTS = r"""async () => {
  if (window.MathJax?.startup?.promise) await MathJax.startup.promise;
  const all = selector => [...document.querySelectorAll(selector)];
  const article = (document.querySelector("article") ?? document.body).cloneNode(true);
  article.querySelectorAll("pre, code, script, mjx-container").forEach(node => node.remove());
  const failed = 'mjx-merror, [data-mjx-error], mjx-container [style*="red"], [fill="red"]';
  const markup = /.{0,30}(\$|\\[a-z(]|```|\{\w+\}`|\*\*\w+ \w).{0,30}/g;
  return [
    ...all(".math").filter(e => !e.querySelector("mjx-container")).map(e => e.textContent),
    ...all(failed).map(e => "failed math: " + e.closest(".math").textContent),
    ...(article.textContent.match(markup) ?? []),
    ...all("img").filter(e => !e.naturalWidth || !e.alt).map(e => "image " + e.src.slice(0, 80)),
  ];
}"""


# No host but loopback can be found. Intercepting requests would do that too, but it turns off
# the browser's cache, and every page would then load and compile MathJax afresh.
OFFLINE = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--disable-quic",
]


@contextmanager
def launched():
    """Chromium, cut off from the network."""
    assert CHROMIUM, "CI must have a browser"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


@contextmanager
def opened(browser, address, strict=True):
    """A page that fails its test on a console error, a missing file or a request elsewhere.

    With ``strict`` off, such a request only goes unanswered.
    """
    faults = []
    with browser.new_context() as context:
        page = context.new_page()
        page.on("request", lambda r: r.url.startswith(address) or faults.append(f"asks {r.url}"))
        page.on("pageerror", lambda error: faults.append(f"{page.url}: {error}"))
        page.on("console", lambda m: m.type == "error" and faults.append(f"{m.location}: {m.text}"))
        yield page
    assert not (strict and faults), faults


@contextmanager
def jupyter_lab(command, home):
    """The address and the token of JupyterLab on loopback, with its own files kept in ``home``."""
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--LabApp.news_url=None"]
    options += ["--LabApp.extension_manager=readonly"]
    options += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    homes = {f"JUPYTER_{kind}_DIR": str(home / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    popen = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([*command, *options], env=os.environ | homes, **popen) as server:
        try:
            found = (re.search(r"(http://127\S+/)lab(\?token=\w{20,})", s) for s in server.stderr)
            yield next(filter(None, found)).groups()
        finally:
            os.killpg(server.pid, signal.SIGTERM)
