// Draws one system: its dispatcher, queues, servers and jobs.
(() => {
  "use strict";
  const { Layout, Surface, Traffic } = qbSimulator;
  const NOTE_SECONDS = 1.2; // how long a redirection stays marked while the run plays
  const PASSED_OVER = { stroke: "alert", dash: [4, 3] }; // a server that was sampled, and lost

  class Picture {
    constructor(canvas, system, spec) {
      this.surface = new Surface(canvas);
      this.system = system;
      this.colour = spec.colour;
      this.shared = spec.model === "shared" || spec.model === "autoscaler";
      this.gauge = spec.model === "autoscaler";
      this.numbered = spec.model === "balancer"; // its servers' numbers stand beside them
      this.unequal = new Set(system.rates).size > 1;
      this.turns = 0; // how far the ring of a server of rate 1 has turned
    }

    // Pictures that are stacked are `compact`, so that they can be seen together.
    fit(compact) {
      const { shared, gauge, numbered } = this;
      const { rates, slots } = this.system;
      const width = this.surface.canvas.clientWidth;
      this.layout = new Layout(width, rates.length, { shared, gauge, compact, slots, numbered });
      this.surface.fit(this.layout.height);
      this.catchUp();
    }

    // Show the system as it is now, however many events have gone by unseen.
    catchUp() {
      this.traffic = new Traffic(this.system, this.layout, this.shared);
      this.forget();
    }

    forget() {
      this.chosen = null;
      this.sampled = [];
      this.note = null;
    }

    follow(outcome) {
      if (!outcome) return;
      this.traffic.follow(outcome);
      if (outcome.type === "join") this.chosen = outcome.server;
      if (outcome.sampled) this.sampled = outcome.sampled;
      if (outcome.type === "jockey" || outcome.type === "block") {
        this.note = { ...outcome, age: 0 };
      }
    }

    // Let time pass for what moves only while the run plays.
    age(seconds, spin) {
      if (spin) this.turns += seconds / 3;
      if (this.note && (this.note.age += seconds) > NOTE_SECONDS) this.note = null;
    }

    draw() {
      const { surface, layout, system } = this;
      surface.clear();
      this.drawPaths();
      layout.servers.forEach((_, server) => {
        if (system.slots > 1) this.drawSlots(server);
        else this.drawServer(server);
        if (this.numbered) this.drawNumber(server);
      });
      for (const { server } of this.sampled) this.drawSampled(server);
      for (const job of this.traffic.jobs) this.drawJob(job);
      const waitingAt = (server) => system.lengths[server] - system.slots;
      if (this.shared) this.drawOverflow(system.line, layout.middle);
      else layout.servers.forEach(({ y }, server) => this.drawOverflow(waitingAt(server), y));
      if (this.note?.type === "jockey") this.drawJockeying(this.note);
      if (this.gauge) this.drawGauge();
    }

    drawPaths() {
      const { surface, layout } = this;
      const { hub } = layout;
      surface.line([layout.source, hub], { stroke: "border", width: 1.5 });
      layout.servers.forEach((seat, server) => {
        const end = this.shared ? seat : layout.entrance(server);
        const chosen = !this.shared && server === this.chosen;
        let style = { stroke: chosen ? this.colour : "border", width: 1.5 };
        if (this.sampleOf(server)) {
          style = chosen ? { stroke: "alert", width: 2.5 } : { ...PASSED_OVER, width: 1.5 };
        }
        surface.line([hub, end], style);
        if (!this.shared) this.drawQueue(seat.y);
      });
      if (this.shared) {
        this.drawQueue(layout.middle);
      } else {
        const side = layout.job + 10;
        const style = { fill: "surface", stroke: "muted", width: 1.5, radius: 5 };
        surface.box(hub.x - side / 2, hub.y - side / 2, side, side, style);
        if (hub.x > 60) surface.text("dispatcher", hub.x + 8, hub.y - side, "right");
      }
    }

    drawQueue(y) {
      const { back, front, job } = this.layout;
      const style = { fill: "surface", stroke: "border", radius: 4 };
      this.surface.box(back, y - job / 2 - 3, front - back, job + 6, style);
    }

    drawServer(server) {
      const { surface, system, note } = this;
      const { radius } = this.layout;
      const seat = this.layout.servers[server];
      const state = system.states?.[server] ?? "on";
      const rate = system.rates[server];
      const noted = note?.server === server;
      if (state === "on") {
        surface.circle(seat, radius, { fill: "surface", stroke: "border", width: 2 });
      } else {
        surface.circle(seat, radius, { fill: "ground", stroke: "muted", dash: [2, 3] });
      }
      const angle = this.turns * rate + server * 0.37;
      if (noted) {
        surface.circle(seat, radius, { stroke: "alert", width: 3 });
      } else if (state === "starting") {
        surface.circle(seat, radius, { stroke: "alert", width: 3 }, angle / 2, 0.7);
      } else if (system.lengths[server] > 0) {
        surface.circle(seat, radius, { stroke: this.colour, width: 2.5 }, angle, 0.3);
      }
      if (system.lengths[server] === 0 && !this.numbered) {
        surface.text(server + 1, seat.x, seat.y + 1, "center");
      }

      let label = "";
      if (system.states) label = state;
      if (this.unequal) label = `rate ${rate}`;
      if (noted) label = note.type === "block" ? "blocked" : "jockey";
      const strong = noted || state === "starting";
      surface.text(label, seat.x + radius + 6, seat.y + 1, "left", strong ? "text" : "muted");
    }

    drawSlots(server) {
      const { surface, layout, system } = this;
      const { radius, reach, job } = layout;
      const first = layout.slot(server, 0);
      const body = { fill: "surface", stroke: "border", width: 2, radius: 0.7 * radius };
      surface.box(first.x - radius, first.y - radius, reach + 2 * radius, 2 * radius, body);
      const empty = { fill: "ground", stroke: "muted", radius: 3 };
      for (let slot = 0; slot < system.slots; slot++) {
        const { x, y } = layout.slot(server, slot);
        surface.box(x - job / 2 + 0.5, y - job / 2 + 0.5, job - 1, job - 1, empty);
      }
    }

    sampleOf(server) {
      return this.sampled.find((sample) => sample.server === server);
    }

    drawNumber(server) {
      const { surface, layout } = this;
      const { x, y } = layout.servers[server];
      const sample = this.sampleOf(server);
      const fits = sample && sample.had < 100;
      const label = fits ? `${server + 1}: had ${sample.had}` : server + 1;
      surface.text(label, x + layout.radius + 8, y + 1, "left", sample ? "text" : "muted");
    }

    // The dispatcher counts the jobs in the queue and in the slots, so one frame holds both.
    drawSampled(server) {
      const { back, radius, servers } = this.layout;
      const { x, y } = servers[server];
      const pen = server === this.chosen ? { stroke: "alert", width: 2 } : PASSED_OVER;
      const [left, right, half] = [back - 3, x + radius + 3, radius + 1];
      this.surface.box(left, y - half, right - left, 2 * half, { width: 1.5, radius: 7, ...pen });
    }

    drawJob({ x, y, redirected }) {
      const { job, width, servers, radius } = this.layout;
      const gone = (x - servers[0].x - radius) / (width - servers[0].x - radius);
      const opacity = Math.min(Math.max(1 - gone, 0), 1);
      const fill = redirected ? "alert" : this.colour;
      this.surface.box(x - job / 2, y - job / 2, job, job, { fill, opacity, radius: 3 });
    }

    // A queue that is too long to draw ends in a count of the jobs that are hidden.
    drawOverflow(waiting, y) {
      const { surface, layout } = this;
      if (waiting <= layout.places) return;
      const needed = surface.pen.measureText(`+${waiting}`).width + 6;
      const shown = Math.max(layout.places - Math.ceil(needed / layout.pitch), 0);
      const edge = layout.place(shown, y).x + layout.pitch / 2;
      const top = y - layout.job / 2 - 1;
      surface.box(layout.back + 1, top, edge - layout.back - 1, layout.job + 2, { fill: "surface" });
      surface.text(`+${waiting - shown}`, edge - 3, y + 1, "right", "text");
    }

    drawJockeying({ server, from }) {
      const { layout, surface, system } = this;
      const start = layout.place(system.lengths[from] - 1, layout.servers[from].y);
      const end = layout.place(system.lengths[server] - 1, layout.servers[server].y);
      const bend = Math.min(start.x, end.x) - 22;
      const style = { stroke: "alert", width: 2 };
      surface.paint((pen) => {
        pen.moveTo(start.x, start.y);
        pen.bezierCurveTo(bend, start.y, bend, end.y, end.x, end.y);
      }, style);
      const wing = (side) => ({ x: end.x - 5, y: end.y + 5 * side });
      surface.line([wing(-1), end, wing(1)], style);
    }

    // The number of jobs, between the two marks at which the level will next change.
    drawGauge() {
      const { surface, layout, system } = this;
      const most = system.forward.at(-2) + 6;
      const right = layout.servers[0].x + layout.radius;
      const x = (jobs) => layout.back + ((right - layout.back) * Math.min(jobs, most)) / most;
      const y = layout.floor + 28;
      const track = { fill: "surface", stroke: "border", radius: 3 };
      surface.box(x(0), y - 4, x(most) - x(0), 8, track);
      surface.box(x(0), y - 4, x(system.jobs) - x(0), 8, { fill: this.colour, radius: 3 });
      const count = `${system.jobs} ${system.jobs === 1 ? "job" : "jobs"}`;
      surface.text(system.jobs > 99 ? "100+" : count, right + 6, y, "left", "text");

      const mark = (jobs, words, side) => {
        const ends = [y - 5 * side, y + 11 * side].map((y) => ({ x: x(jobs), y }));
        surface.line(ends, { stroke: "text", width: 1.5 });
        const half = surface.pen.measureText(words).width / 2;
        surface.text(words, Math.max(x(jobs), half + 2), y + 19 * side, "center");
      };
      const up = system.forward[system.level] + 1;
      const down = system.reverse[system.level];
      if (up < Infinity) mark(up, `one more server at ${up}`, -1);
      if (down >= 0) mark(down, `one fewer at ${down}`, 1);
    }
  }

  qbSimulator.Picture = Picture;
})();
