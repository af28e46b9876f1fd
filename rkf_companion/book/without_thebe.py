"""A Sphinx extension that takes Thebe's scripts off the pages.

The site has no live kernel. Jupyter Book adds the scripts all the same, and twice, which is an
error in every browser console.
"""

from __future__ import annotations

from typing import Any


def _drop(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    context["script_files"] = [
        script
        for script in context["script_files"]
        if "thebe" not in f"{script.filename} {script.attributes.get('body')}"
    ]


def setup(app: Any) -> dict[str, bool]:
    """Sphinx's entry point."""
    app.connect("html-page-context", _drop, priority=900)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
