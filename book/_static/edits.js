// A reader's edits are kept in the browser under each cell's original text, so they outlast a rebuild.
// If the book has since rewritten a cell, its edit is offered back at the top of the page.
window.qboundsEdits = (() => {
  const key = `qbounds:${document.querySelector("meta[name=qbounds-notebook]").content}`;

  function saved() {
    try {
      const entries = Object.entries(JSON.parse(localStorage.getItem(key) ?? "{}"));
      return new Map(entries.filter(([, text]) => typeof text === "string"));
    } catch {
      return new Map(); // storage is switched off, or holds something else
    }
  }

  function set(original, text) {
    const edits = saved(); // another tab may have added some
    if (text === original) edits.delete(original);
    else edits.set(original, text);
    localStorage.setItem(key, JSON.stringify(Object.fromEntries(edits)));
  }

  function make(tag, properties, ...children) {
    const node = Object.assign(document.createElement(tag), properties);
    node.append(...children);
    return node;
  }

  function offer(original, text) {
    const code = make("pre", { tabIndex: 0 }, text);
    const copy = make("button", {}, "Copy");
    copy.onclick = () => {
      getSelection().selectAllChildren(code);
      navigator.clipboard?.writeText(text).catch(() => {}); // it stays selected
    };
    const href = `data:text/x-python;charset=utf-8,${encodeURIComponent(text)}`;
    const forget = make("button", {}, "Forget this edit");
    const item = make(
      "div",
      {},
      code,
      make("div", { className: "qb-actions" }, copy, make("a", { href, download: "edit.py" }, "Save"), forget),
      make("details", {}, make("summary", {}, "The cell before your edit"), make("pre", { tabIndex: 0 }, original)),
    );
    forget.onclick = () => {
      if (!confirm("Forget this edit for good?")) return;
      set(original, original);
      const box = item.parentElement;
      item.remove();
      if (!box.querySelector("pre")) box.remove();
    };
    return item;
  }

  const cells = [...document.querySelectorAll("div.cell .cell_input pre")];
  const present = new Set(cells.map((code) => code.textContent.trim()));
  const orphans = [...saved()].filter(([original]) => !present.has(original));
  if (orphans.length) {
    const which = orphans.length === 1 ? "a cell" : `${orphans.length} cells`;
    const summary = make("summary", {}, `You edited ${which} that the book has since rewritten. Your edits are here.`);
    const box = make("details", { className: "qb-old-edits", open: true }, summary);
    box.append(...orphans.map(([original, text]) => offer(original, text)));
    document.querySelector("article.bd-article h1").after(box);
  }

  return { get: (original) => saved().get(original), set };
})();
