for (const label of document.querySelectorAll("[data-slider]")) {
  const { frames, values } = JSON.parse(label.dataset.slider);
  const input = label.querySelector("input");
  input.oninput = () => {
    label.previousElementSibling.src = "data:image/png;base64," + frames[input.value];
    label.querySelector("output").textContent = values[input.value];
  };
  input.onpointerup = () => input.blur(); // the arrow keys go back to turning slides
}

// The speaker's window gets a copy of the notes' HTML, so each formula must hold its own glyphs.
window.MathJax = { svg: { fontCache: "local" }, options: { enableAssistiveMml: false } };

Reveal.initialize({
  width: 1280,
  height: 720,
  margin: 0.03,
  center: false,
  hash: true,
  slideNumber: "c/t",
  transition: "none",
  controls: false,
  scrollActivationWidth: null,
  pdfSeparateFragments: false,
  plugins: [RevealNotes],
});
