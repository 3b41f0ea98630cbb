// Makes a chapter's cells editable, and runs them on the local Jupyter server through thebe.

import { marked } from "/_live/marked.esm.js";

const load = (tag, properties) =>
  new Promise((onload, reject) => {
    const onerror = () => reject(new Error("a script did not load"));
    document.head.append(Object.assign(document.createElement(tag), properties, { onload, onerror }));
  });

const edits = window.qboundsEdits;

// thebe leaves Markdown as text, and its own MathJax is switched off, so both are set here.
function typeset(output) {
  const unset = ":is(.jp-RenderedLatex, .jp-RenderedMarkdown):not(.math)";
  const fresh = [...output.querySelectorAll(unset)].filter((node) => node.textContent);
  for (const node of fresh) {
    const formulas = [];
    const text = node.textContent.replace(/(\$+)([^$]+)\$+/g, (_, dollars, tex) => {
      return `@@${formulas.push(dollars === "$$" ? `\\[${tex}\\]` : `\\(${tex}\\)`)}@@`;
    });
    node.innerHTML = marked.parse(text).replace(/@@(\d+)@@/g, '<span data-formula="$1"></span>');
    for (const span of node.querySelectorAll("[data-formula]")) {
      span.textContent = formulas[span.dataset.formula - 1];
    }
    node.classList.add("math");
  }
  if (fresh.length) MathJax.typesetPromise?.(fresh);
}

function prepare(box) {
  const code = box.querySelector(".cell_input pre");
  const original = code.textContent.trim();
  code.textContent = edits.get(original) ?? original;
  code.dataset.executable = "";
  box.querySelector(".cell_input .copybtn")?.remove();
  const output = document.createElement("div");
  output.dataset.output = "";
  box.insertBefore(output, box.querySelector(":scope > .cell_output"));
  new MutationObserver(() => typeset(output)).observe(output, { childList: true, subtree: true });
  return original;
}

// Returns the actions to offer as buttons.
export async function start({ url, token }, status) {
  await Promise.all([
    load("link", { rel: "stylesheet", href: "/_live/thebe.css" }),
    load("script", { src: "/_live/thebe.js" }),
  ]);
  // thebe sets up MathJax 2 whether or not it has been loaded.
  const nothing = () => {};
  (window.MathJax ??= {}).Hub = {
    Config: nothing,
    Configured: nothing,
    Queue: nothing,
    Register: { MessageHook: nothing, StartupHook: nothing },
  };
  const boxes = [...document.querySelectorAll("div.cell")].filter((box) =>
    box.querySelector(".cell_input pre"),
  );
  const originals = boxes.map(prepare);
  const { notebook, session } = await thebe.bootstrap({
    useBinder: false,
    requestKernel: true,
    serverSettings: { baseUrl: url, wsUrl: url.replace("http", "ws"), token, appendToken: true },
    kernelOptions: { kernelName: "python3", path: `/live-${crypto.randomUUID()}.ipynb` },
    savedSessionOptions: { enabled: false },
    mathjaxUrl: "/_live/no-mathjax.js",
    mountRunAllButton: false,
    mountRestartButton: false,
    mountRestartAllButton: false,
    codeMirrorConfig: { mode: "python" },
  });
  if (!session) throw new Error("the server did not answer");
  addEventListener("pagehide", () =>
    fetch(`${url}api/sessions/${session.id}?token=${token}`, { method: "DELETE", keepalive: true }),
  );

  const editors = boxes.map((box) => box.querySelector(".CodeMirror").CodeMirror);
  const runners = notebook.cells.map((cell) => cell.execute.bind(cell));
  const done = new Set();
  let queue = Promise.resolve();
  let stops = 0;

  // A cell needs the names that earlier ones define, so those that have not run go first.
  function run(first, last) {
    const stopsBefore = stops;
    return (queue = queue.then(async () => {
      for (let i = 0; i <= last && stops === stopsBefore; i++) {
        if (i < first && done.has(i)) continue;
        status.textContent = `Running cell ${i + 1} of ${boxes.length}…`;
        boxes[i].classList.add("qb-ran");
        const result = await runners[i](editors[i].getValue());
        if (!result || result.error?.length) {
          done.delete(i);
          status.textContent = result ? `Cell ${i + 1} stopped with an error.` : "The kernel is gone.";
          boxes[i].scrollIntoView({ block: "nearest" });
          return;
        }
        done.add(i);
      }
      status.textContent = "Ready.";
    }));
  }

  editors.forEach((editor, i) => {
    notebook.cells[i].execute = () => run(i, i);
    editor.on("change", () => edits.set(originals[i], editor.getValue()));
    editor.getInputField().setAttribute("aria-label", `Code of cell ${i + 1}`);
    boxes[i].querySelector("details")?.addEventListener("toggle", () => editor.refresh());
  });
  status.textContent = "Ready. Edit a cell, and press Shift-Enter.";
  return {
    "Run all": () => run(0, boxes.length - 1),
    Stop: () => {
      stops++;
      session.kernel.interrupt();
    },
    "Undo my edits": () => editors.forEach((editor, i) => editor.setValue(originals[i])),
  };
}
