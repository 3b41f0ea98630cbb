// A canvas that is sharp on any screen, and draws in the theme's colours.
(() => {
  "use strict";
  const COLOURS = ["text", "muted", "border", "surface", "ground", "alert", "0", "1", "2"];

  class Surface {
    constructor(canvas) {
      this.canvas = canvas;
      this.pen = canvas.getContext("2d");
    }

    // Call this when the width or the theme changes.
    fit(height) {
      const { canvas } = this;
      canvas.style.height = `${height}px`;
      this.width = canvas.clientWidth;
      this.height = height;
      canvas.width = Math.round(this.width * devicePixelRatio);
      canvas.height = Math.round(height * devicePixelRatio);
      this.pen.scale(devicePixelRatio, devicePixelRatio);
      const style = getComputedStyle(canvas);
      this.pen.font = `12px ${style.fontFamily}`;
      this.pen.textBaseline = "middle";
      this.pen.lineJoin = "round";
      this.colours = Object.fromEntries(
        COLOURS.map((name) => [name, style.getPropertyValue(`--qb-colour-${name}`)]),
      );
    }

    clear() {
      this.pen.clearRect(0, 0, this.width, this.height);
    }

    // Fill and outline the path that `trace` makes.
    paint(trace, { fill, stroke, width = 1, dash = [], opacity = 1 }) {
      const { pen } = this;
      pen.beginPath();
      trace(pen);
      pen.globalAlpha = opacity;
      if (fill !== undefined) {
        pen.fillStyle = this.colours[fill];
        pen.fill();
      }
      if (stroke !== undefined) {
        pen.strokeStyle = this.colours[stroke];
        pen.lineWidth = width;
        pen.setLineDash(dash);
        pen.stroke();
      }
      pen.globalAlpha = 1;
    }

    line(points, style) {
      this.paint((pen) => points.forEach(({ x, y }) => pen.lineTo(x, y)), style);
    }

    box(x, y, width, height, style) {
      this.paint((pen) => pen.roundRect(x, y, width, height, style.radius ?? 0), style);
    }

    circle({ x, y }, radius, style, from = 0, turns = 1) {
      const turn = 2 * Math.PI;
      this.paint((pen) => pen.arc(x, y, radius, from * turn, (from + turns) * turn), style);
    }

    text(words, x, y, align = "left", colour = "muted") {
      this.pen.fillStyle = this.colours[colour];
      this.pen.textAlign = align;
      this.pen.fillText(words, x, y);
    }
  }

  qbSimulator.Surface = Surface;
})();
