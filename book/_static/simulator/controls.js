// The page's elements: native controls with labels, and a panel for each system.
(() => {
  "use strict";
  const { words } = qbSimulator;
  let controlsMade = 0;

  function element(tag, properties = {}, ...children) {
    const node = Object.assign(document.createElement(tag), properties);
    node.append(...children);
    return node;
  }

  function write(node, text) {
    if (node.textContent !== text) node.textContent = text;
  }

  function canvas(description) {
    const node = element("canvas");
    node.setAttribute("role", "img");
    node.setAttribute("aria-label", description);
    return node;
  }

  const button = (text, onclick) => element("button", { type: "button", onclick }, text);

  // A slider or a menu over `options`. Its `input.value` is the index of the one chosen.
  function control({ label, options, start, menu }, onChange) {
    const id = `qb-control-${++controlsMade}`;
    const input = menu
      ? element("select", { id }, ...options.map((text, i) => new Option(text, i)))
      : element("input", { id, type: "range", min: 0, max: options.length - 1 });
    input.value = start;
    const shown = element("b");
    shown.setAttribute("aria-hidden", "true"); // the slider says it itself
    const showValue = () => {
      if (menu) return;
      shown.textContent = options[input.value];
      input.setAttribute("aria-valuetext", options[input.value]);
    };
    showValue();
    input.addEventListener("input", () => {
      showValue();
      onChange();
    });
    const className = menu ? "qb-control qb-menu" : "qb-control";
    const name = element("label", { htmlFor: id }, label);
    return { input, node: element("div", { className }, name, shown, input) };
  }

  // A system's title, its canvas, its running mean, and what qbounds says of its long run.
  class Panel {
    constructor({ title, colour, reference }, measure) {
      this.reference = reference;
      this.canvas = canvas(`${title}: jobs, drawn as squares, move through queues to servers.`);
      this.mean = element("b", { className: "qb-mean" });
      this.standing = element("span");
      const key = element("span", { className: `qb-key qb-key-${colour}` });
      this.node = element(
        "div",
        { className: "qb-panel" },
        element("div", { className: "qb-title" }, key, title),
        this.canvas,
        element("div", { className: "qb-reading" }, `${measure} `, this.mean, this.standing),
        element("div", { className: "qb-reference" }, reference.text),
      );
    }

    show(mean, arrivals) {
      const standing = arrivals > 0 ? words.standing(mean, this.reference) : "";
      write(this.mean, arrivals > 0 ? `${words.decimal(mean)} s` : "–");
      write(this.standing, standing && `, ${standing}`);
    }
  }

  qbSimulator.page = { Panel, button, canvas, control, element, write };
})();
