// Draws the running means against the number of jobs, over what qbounds says of the long run.
(() => {
  "use strict";
  const { Surface } = qbSimulator;
  const MARGIN = { left: 40, right: 16, top: 24, bottom: 38 };
  const DASHES = [[], [7, 3], [2, 3]]; // by colour, as in the key beside each system's title
  const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
  const isDrawn = ({ kind }) => kind === "bounds" || kind === "exact";

  function ticks(low, high) {
    const unit = 10 ** Math.floor(Math.log10((high - low) / 5));
    const step = unit * [1, 2, 5, 10].find((size) => (high - low) / (size * unit) <= 5);
    const found = [];
    for (let i = Math.ceil(low / step); i * step <= high; i++) found.push(i * step);
    return found;
  }

  class Chart {
    constructor(canvas, run, setting, title) {
      this.surface = new Surface(canvas);
      this.run = run;
      this.systems = setting.systems;
      this.title = title;
    }

    fit() {
      this.surface.fit(this.surface.canvas.clientWidth > 480 ? 210 : 180);
    }

    // The scale holds the references and all but the first jobs, so it closes in on the band.
    range(points) {
      const since = Math.min(this.run.arrivals / 300, 1000);
      const recent = points.filter(({ arrivals }) => arrivals >= since);
      // An unstable system runs off the top, unless that would leave nothing to see.
      const stable = this.systems.map(({ reference }) => reference.kind !== "unstable");
      const counts = (_, i) => stable[i] || !stable.includes(true);
      const values = recent.flatMap(({ means }) => means.filter(counts));
      if (this.run.arrivals < 300) values.push(0);
      for (const { reference } of this.systems) {
        if (!isDrawn(reference)) continue;
        values.push(0.85 * reference.lower, 1.15 * (reference.upper ?? 1.5 * reference.lower));
      }
      return { low: 0.97 * Math.min(...values), high: 1.03 * Math.max(...values) || 1 };
    }

    draw() {
      const { surface, run } = this;
      const now = { arrivals: run.arrivals, means: run.means };
      const points = run.arrivals > 0 ? [...run.history, now] : [];
      const { low, high } = this.range(points);
      const decades = Math.max(3, Math.log10(run.arrivals) + 0.15);
      const { left, top } = MARGIN;
      const right = surface.width - MARGIN.right;
      const bottom = surface.height - MARGIN.bottom;
      const x = (arrivals) => left + ((right - left) * Math.log10(arrivals)) / decades;
      const y = (mean) => bottom - ((bottom - top) * (mean - low)) / (high - low);
      const across = (y) => [left, right].map((x) => ({ x, y }));

      surface.clear();
      surface.text(this.title, 0, 8, "left", "text");
      for (const value of ticks(low, high)) {
        surface.line(across(y(value)), { stroke: "border", opacity: 0.5 });
        surface.text(short.format(value), left - 6, y(value), "right");
      }
      surface.line(across(bottom), { stroke: "muted" });
      const stride = x(10) - x(1) < 36 ? 2 : 1;
      for (let power = 0; power <= decades; power += stride) {
        surface.text(short.format(10 ** power), x(10 ** power), bottom + 12, "center");
      }
      surface.text("jobs so far", (left + right) / 2, bottom + 29, "center");

      surface.pen.save();
      surface.pen.clip(new Path2D(`M0 ${top}H${surface.width}V${bottom}H0Z`));
      for (const { reference, colour } of this.systems) {
        if (!isDrawn(reference)) continue;
        const floor = y(reference.lower);
        const ceiling = reference.upper === null ? top - 2 : y(reference.upper);
        surface.box(left, ceiling, right - left, floor - ceiling, { fill: colour, opacity: 0.2 });
        for (const edge of [floor, ceiling]) {
          surface.line(across(edge), { stroke: colour, opacity: 0.55 });
        }
      }
      this.systems.forEach(({ colour }, i) => {
        const curve = points.map(({ arrivals, means }) => ({ x: x(arrivals), y: y(means[i]) }));
        surface.line(curve, { stroke: colour, width: 2, dash: DASHES[colour] });
        if (curve.length > 0) surface.circle(curve.at(-1), 3.5, { fill: colour });
      });
      surface.pen.restore();
    }
  }

  qbSimulator.Chart = Chart;
})();
