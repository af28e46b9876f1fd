"""The browser in which the site, the slides and JupyterLab are tested."""

import pytest
from browser import launched


@pytest.fixture(scope="module")
def browser():
    """One for each file: Playwright's event loop must end before another file runs notebooks."""
    with launched() as chromium:
        yield chromium
