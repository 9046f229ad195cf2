document.addEventListener("DOMContentLoaded", () => {
  // From file://, the header's link would show the notebook as text. The one at the foot saves it.
  const foot = document.querySelector(".notebook-download a");
  for (const link of foot ? document.querySelectorAll(".btn-download-notebook-button") : []) {
    Object.assign(link, { href: foot.href, download: foot.download, target: "" });
  }

  // Copied Python ends in a blank line, which closes its last block at Python's prompt, and keeps
  // the next cell off its last line. A copy button copies from a text area of its own.
  let python = false;
  const notePython = ({ target }) => {
    python = Boolean(target.closest(":is(.highlight-ipython3, .highlight-python) .copybtn"));
  };
  document.addEventListener("click", notePython, { capture: true });
  document.addEventListener("copy", (event) => {
    if (python && event.target instanceof HTMLTextAreaElement) {
      event.clipboardData.setData("text/plain", `${event.target.value.trimEnd()}\n\n`);
      event.preventDefault();
    }
  });
});
