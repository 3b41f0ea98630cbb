// Offers the ways of running this chapter that launch.json says are there, and no others.
(async () => {
  const root = new URL("..", document.currentScript.src);
  const notebook = document.querySelector("meta[name=qbounds-notebook]").content;
  const bar = Object.assign(document.createElement("div"), { className: "qb-launch" });
  const status = document.createElement("span");
  status.setAttribute("role", "status");

  const link = (text, href) =>
    bar.appendChild(Object.assign(document.createElement("a"), { textContent: text, href }));
  const button = (text, onclick) =>
    bar.appendChild(Object.assign(document.createElement("button"), { textContent: text, onclick }));

  // A page that is opened as a file may not fetch.
  const served = location.protocol.startsWith("http");
  const launch = served ? await (await fetch(new URL("_static/launch.json", root))).json() : {};

  if (launch.jupyter && !launch.advice) {
    const start = button("Run cells here", async () => {
      start.disabled = true;
      status.textContent = "Starting a kernel…";
      try {
        const live = await import(new URL("_static/live.js", root));
        const actions = await live.start(launch.jupyter, status);
        start.replaceWith(...Object.entries(actions).map((action) => button(...action)));
        bar.classList.add("qb-live");
      } catch (error) {
        status.textContent = `No kernel (${error.message}). Run the read command, and reload.`;
      }
    });
  }
  for (const [text, prefix] of Object.entries(launch.links ?? {})) {
    link(text, new URL(prefix + notebook, root)).target = "_blank";
  }
  if (launch.jupyter) {
    const { url, token } = launch.jupyter;
    link("Open in JupyterLab", `${url}lab/tree/${notebook}?token=${token}`).target = "_blank";
  }
  link("Download the notebook", new URL(`_sources/book/${notebook}`, root)).download = "";
  status.textContent = launch.advice ?? "";
  bar.append(status);
  document.querySelector("article.bd-article h1").after(bar);
})();
