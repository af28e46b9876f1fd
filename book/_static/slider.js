// Each slider swaps pictures, drawn when the book was built, in the figure that follows it.
document.addEventListener("DOMContentLoaded", () => {
  for (const control of document.querySelectorAll(".rkf-slider")) {
    const input = control.querySelector("input");
    const picture = control.nextElementSibling.querySelector("img");
    const values = JSON.parse(control.dataset.values);
    const frames = values.map((_, index) => `${control.dataset.frames}-${index}.png`);
    for (const frame of frames) new Image().src = frame;
    input.addEventListener("input", () => {
      picture.src = frames[input.value];
      control.querySelector("output").textContent = values[input.value];
      input.setAttribute("aria-valuetext", values[input.value]);
    });
  }
});
