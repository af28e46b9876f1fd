"""Chromium, for the tests of the site and the slides."""

import os
import shutil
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


@contextmanager
def opened(address, strict=True):
    """A page that fails its test on a console error, a missing file or a request elsewhere.

    With ``strict`` off, such a request is only refused.
    """
    assert CHROMIUM, "CI must have a browser"
    faults = []

    def refuse(route):
        faults.append(f"request to {route.request.url}")
        route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])
        page = browser.new_page()
        page.route(lambda url: not url.startswith(address), refuse)
        page.on("pageerror", lambda error: faults.append(f"{page.url}: {error}"))
        page.on("console", lambda m: m.type == "error" and faults.append(f"{m.location}: {m.text}"))
        yield page
        browser.close()
    assert not (strict and faults), faults
