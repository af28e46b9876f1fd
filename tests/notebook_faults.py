"""What a reader could find wrong with a notebook, by means that owe nothing to the converter."""

import re
import subprocess
import sys

import nbformat

RAW = r"[`:]{3,}\{|\{[\w:]+\}+`|\$\$ *\([\w-]+\)$|^:\w+: |^\(.*\)=$|^\+\+\+|\[\]\(|^> \$\$$"


def faults(notebook, folder):
    """Raw markup, links that lead nowhere from a folder, and captions that have no number."""
    nbformat.validate(notebook)
    shown, code, found = [], [], []
    for cell in notebook["cells"]:
        (shown if cell["cell_type"] == "markdown" else code).append("".join(cell["source"]))
        for output in cell.get("outputs", []):
            words = "".join(output.get("data", {}).get("text/markdown") or output.get("text", ""))
            shown.append(words)
            captioned = {"caption_of", "table"} & {*output.get("metadata", {}).get("rkf", {})}
            if captioned and not re.match(r"(<a .*?</a>)?\*\*(Figure|Table) \d+\.\d+\.\*\*", words):
                found.append(f"no number: {words[:40]}")
    found += [s[:40] for s in shown if s.count("<details>") != s.count("</details>")]
    whole = "\n".join(shown)
    found += re.findall(RAW, whole, re.MULTILINE) + re.findall(r"\{\w+\}+`[\w-]+`", "\n".join(code))
    for before, after in re.findall(r"(?s)(\w?)(?:\$\$.*?\$\$|\$.*?\$)(\w?)", whole):
        found += [f"VS Code shows no formula that touches {before + after}"] * bool(before + after)
    words = re.sub(r"(?s)\$\$.*?\$\$|\$.*?\$|```.*?```|`.*?`", "", whole)
    found += set(re.findall(r"<(\w+)", words)) - {"a", "details", "summary", "strong", "em", "code"}
    anchors = re.findall(r'<a id="(.+?)"', whole)
    found += [name for name in set(anchors) if anchors.count(name) > 1]
    for path, name in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", words):
        if not ((folder / path).is_file() if path else name in anchors):
            found.append(f"dead link: {path}#{name}")
    return found


def jupyter_book(root, *options):
    """Run ``jupyter-book build``, which must succeed with no warning, and return what it said."""
    program = "from jupyter_book.cli.main import main; main()"
    command = [sys.executable, "-c", program, "build", root, *options]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    said = done.stdout + done.stderr
    warnings = re.findall(r".*(?:WARNING|ERROR|Warning:).*", said)
    assert not warnings, "\n".join(warnings)
    assert done.returncode == 0, said[-3000:]
    return said
