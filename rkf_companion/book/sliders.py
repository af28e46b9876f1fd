"""A figure's slider in a notebook, where there may be no kernel and no leave to run a script.

Every position is drawn on one sheet, which any viewer shows. Where the script does run, it hides
the sheet, and moves pieces of it into the figure. It holds no picture itself, so nbval can
compare it from one machine to the next.
"""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont

_COLUMNS, _HEADING = 2, 56  # pictures in a row, and pixels above each
_SCRIPT = """<script>
for (const note of document.querySelectorAll("p.rkf-sheet:not([hidden])")) {
  const { label, values, start, columns, heading } = JSON.parse(note.dataset.slider);
  const above = image => image.compareDocumentPosition(note) & Node.DOCUMENT_POSITION_FOLLOWING;
  const [figure, sheet] = [...document.images].filter(above).slice(-2);
  if (!sheet) continue;
  note.hidden = true;
  sheet.style.display = "none";
  const control = document.createElement("label");
  control.style.cssText = "display: flex; gap: 1em; align-items: center; max-width: 740px";
  control.innerHTML = '<b></b><input type="range" style="flex: 1"><output></output>';
  const [name, input, output] = control.children;
  name.textContent = label;
  output.style.minWidth = "4em";
  output.textContent = values[start];
  Object.assign(input, { max: values.length - 1, value: start });
  input.addEventListener("keydown", event => event.stopPropagation());
  input.addEventListener("input", () => {
    const i = input.valueAsNumber, canvas = document.createElement("canvas");
    const width = sheet.naturalWidth / columns;
    const height = sheet.naturalHeight / Math.ceil(values.length / columns);
    Object.assign(canvas, { width, height: height - heading });
    const left = (i % columns) * width, top = Math.floor(i / columns) * height + heading;
    canvas.getContext("2d").drawImage(sheet, -left, -top);
    figure.src = canvas.toDataURL();
    output.textContent = values[i];
  });
  figure.before(control);
}
</script>"""


def outputs(
    frames: Sequence[str], control: Mapping[str, Any]
) -> Iterator[tuple[dict[str, str], dict[str, Any]]]:
    """The data and the metadata of what follows a slider's figure and its caption."""
    headings = [f"{control['label']}: {value}" for value in control["values"]]
    alt = f"The same figure at each position of its slider. {'; '.join(headings)}."
    yield {"image/png": _sheet(frames, headings)}, {"image/png": {"alt": alt}}
    note = "The small pictures show each position of this figure's slider."
    settings = escape(json.dumps({**control, "columns": _COLUMNS, "heading": _HEADING}))
    live = "Run the cell to get the slider itself."
    html = f'<p class="rkf-sheet" data-slider="{settings}"><em>{note} {live}</em></p>\n{_SCRIPT}'
    yield {"text/html": html, "text/markdown": f"*{note}*"}, {}


def _sheet(frames: Sequence[str], headings: Sequence[str]) -> str:
    pictures = [Image.open(io.BytesIO(base64.b64decode(frame))) for frame in frames]
    width = max(picture.width for picture in pictures)
    height = max(picture.height for picture in pictures) + _HEADING
    rows = -(-len(pictures) // _COLUMNS)
    sheet = Image.new("RGB", (_COLUMNS * width, rows * height), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.truetype(findfont("DejaVu Sans:bold"), 26)
    for index, (picture, heading) in enumerate(zip(pictures, headings, strict=True)):
        left, top = index % _COLUMNS * width, index // _COLUMNS * height
        pen.text((left + width / 2, top + _HEADING - 8), heading, "black", font, anchor="ms")
        sheet.paste(picture, (left, top + _HEADING))
    png = io.BytesIO()
    sheet.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(png, "png")
    return base64.b64encode(png.getvalue()).decode()
