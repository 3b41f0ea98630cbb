// Turns each still from qbounds.display.animation into a simulator, and keeps its time.
(() => {
  "use strict";
  const { Chart, Picture, Run, words } = qbSimulator;
  const { Panel, button, canvas, control, element, write } = qbSimulator.page;

  // `events` are per second of the reader's time. `glide` is how fast the jobs move on the
  // screen. Without it, they are too quick to follow, and the picture shows snapshots.
  const SPEEDS = [
    { name: "slow", events: 1.5, glide: 0.6 },
    { name: "normal", events: 5, glide: 1 },
    { name: "fast", events: 25, glide: 2.5 },
    { name: "very fast", events: 2000 },
    { name: "fast-forward", events: 6e6 },
  ];
  const FIRST_SEED = 4; // its queues form early, so there is soon something to see
  const WORK_MS = 10; // the most simulating in one frame, so that the page still answers
  const SNAPSHOT_MS = 350; // under three a second, which is not flashing
  const MEASURES = {
    response_time: { chart: "Mean response time so far (s)", reading: "Mean so far" },
    waiting_time: { chart: "Mean wait so far (s)", reading: "Mean wait" },
  };
  const motionQuery = matchMedia("(prefers-reduced-motion: reduce)");

  class Player {
    constructor(root) {
      this.scene = JSON.parse(root.dataset.scene);
      this.seed = FIRST_SEED;
      // Kept here because Chromium sends no change event to a query that is read in each frame.
      this.reducedMotion = motionQuery.matches;
      this.onScreen = false;
      this.frame = null;
      this.lastSnapshot = 0;
      this.build(root);
      this.restart();
      this.setPlaying(!this.reducedMotion);
      this.watchThePage();
    }

    build(root) {
      this.controls = this.scene.controls.map((spec) => control(spec, () => this.restart()));
      const options = SPEEDS.map(({ name }) => name);
      this.speedControl = control({ label: "Speed", options, start: 1 }, () => this.redraw());
      this.playButton = button("Play", () => this.setPlaying(!this.playing));
      const buttons = element(
        "div",
        { className: "qb-buttons" },
        this.playButton,
        button("Step", () => this.step()),
        button("Reset", () => this.reset()),
      );
      this.stage = element("div", { className: "qb-stage" });
      this.summary = element("div", { className: "qb-summary" });
      this.narration = element("div", { className: "qb-narration" });
      this.narration.setAttribute("aria-live", "polite");
      this.narration.setAttribute("aria-atomic", "true");
      this.chartCanvas = canvas(
        "A chart of each running mean against the number of jobs so far, over its long-run " +
          "value or bounds. The same numbers are written under each system.",
      );
      this.node = element(
        "div",
        { className: "qb-player" },
        element("div", { className: "qb-controls" }, ...this.controls.map(({ node }) => node)),
        this.stage,
        element("div", { className: "qb-transport" }, buttons, this.speedControl.node, this.summary),
        this.narration,
        this.chartCanvas,
        element("div", { className: "qb-assumptions" }, this.scene.assumptions),
      );
      this.node.setAttribute("role", "group");
      this.node.setAttribute("aria-label", "Simulator");
      root.append(this.node);
    }

    watchThePage() {
      new IntersectionObserver((entries) => {
        this.onScreen = entries.at(-1).isIntersecting;
        this.wake();
      }).observe(this.node);
      // Fitting changes the player's height, so watch a row that has only its width.
      new ResizeObserver(() => {
        const width = this.node.clientWidth; // 0 while the page is printed
        if (width > 0 && width !== this.width) this.fit();
      }).observe(this.summary.parentNode);
      new MutationObserver(() => this.fit()).observe(document.documentElement, {
        attributeFilter: ["data-theme"],
      });
      motionQuery.addEventListener("change", ({ matches }) => {
        this.reducedMotion = matches;
        if (matches) this.setPlaying(false);
      });
    }

    get speed() {
      return SPEEDS[this.speedControl.input.value];
    }

    // Begin from empty, with the setting that the controls name.
    restart() {
      const key = this.controls.map(({ input }) => input.value).join();
      this.setting = this.scene.settings[key];
      this.run = new Run(this.setting, this.seed);
      this.clock = 0;
      const { systems } = this.setting;
      const measure = MEASURES[this.setting.measure];
      this.panels = systems.map((spec) => new Panel(spec, measure.reading));
      this.stage.replaceChildren(...this.panels.map(({ node }) => node));
      this.stage.dataset.panels = systems.length;
      this.pictures = this.panels.map(
        ({ canvas }, i) => new Picture(canvas, this.run.systems[i], systems[i]),
      );
      this.chart = new Chart(this.chartCanvas, this.run, this.setting, measure.chart);
      write(this.narration, "");
      this.fit();
    }

    reset() {
      this.seed++;
      this.restart();
      if (!this.playing) write(this.narration, "Empty again, with new random numbers.");
    }

    setPlaying(playing) {
      this.playing = playing;
      write(this.playButton, playing ? "Pause" : "Play");
      if (playing) write(this.narration, "");
      this.redraw();
    }

    step() {
      this.setPlaying(false);
      const event = this.run.stepToChange();
      this.clock = this.run.time;
      for (const picture of this.pictures) picture.forget();
      this.show(event);
      write(this.narration, words.describe(event, this.run, this.setting));
      this.redraw();
    }

    show({ outcomes }) {
      this.pictures.forEach((picture, i) => picture.follow(outcomes[i]));
    }

    fit() {
      this.width = this.node.clientWidth;
      const stacked = this.panels.at(-1).node.offsetTop > this.panels[0].node.offsetTop;
      for (const picture of this.pictures) picture.fit(stacked);
      this.chart.fit();
      this.behind = false;
      this.redraw();
    }

    redraw() {
      this.draw(0);
      this.wake();
    }

    // Frames are asked for only while something moves and can be seen.
    wake() {
      if (this.frame !== null || !this.onScreen) return;
      this.lastFrame = performance.now();
      this.frame = requestAnimationFrame(() => this.tick());
    }

    tick() {
      this.frame = null;
      if (!this.onScreen) return;
      const now = performance.now();
      const seconds = Math.min((now - this.lastFrame) / 1000, 0.1);
      this.lastFrame = now;
      if (this.playing) this.advance(seconds);
      let moving = false;
      if (!this.behind || now - this.lastSnapshot > SNAPSHOT_MS) moving = this.draw(seconds);
      else this.chart.draw();
      if (this.playing || moving) this.frame = requestAnimationFrame(() => this.tick());
    }

    advance(seconds) {
      const { run, speed } = this;
      this.clock += (seconds * speed.events) / run.eventRate;
      if (speed.glide) {
        const spin = !this.reducedMotion;
        for (const picture of this.pictures) picture.age(seconds * speed.glide, spin);
        while (run.nextTime <= this.clock) this.show(run.step());
        return;
      }
      const deadline = performance.now() + WORK_MS;
      const batch = Math.ceil(speed.events / 2000);
      while (run.nextTime <= this.clock && performance.now() < deadline) run.skip(batch);
      this.clock = run.time; // the batches may have run ahead of it, or not kept up
      this.behind = true;
    }

    // Return whether any job is still on its way.
    draw(seconds) {
      if (this.behind) {
        for (const picture of this.pictures) picture.catchUp();
        this.behind = false;
        this.lastSnapshot = performance.now();
      }
      const pace = this.playing ? (this.speed.glide ?? 1) : SPEEDS[0].glide;
      const glide = this.reducedMotion ? Infinity : seconds * pace;
      const moving = this.pictures.map((picture) => picture.traffic.glide(glide));
      for (const drawing of [...this.pictures, this.chart]) drawing.draw();
      this.run.means.forEach((mean, i) => this.panels[i].show(mean, this.run.arrivals));
      write(this.summary, words.summary(this.run, this.setting));
      return moving.includes(true);
    }
  }

  qbSimulator.players = Array.from(document.querySelectorAll(".qb-animation"), (root) => {
    const player = new Player(root);
    root.classList.add("qb-started"); // only now does the still give way
    return player;
  });
})();
