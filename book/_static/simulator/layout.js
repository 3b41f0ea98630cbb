// Where the parts of a system's picture go, in pixels. Jobs flow from left to right.
(() => {
  "use strict";
  const GAUGE = 58; // the height of an autoscaler's gauge
  const LABELS = 58; // the room to the right of the servers
  const WIDE_LABELS = 72; // the same, where a label says what a sample found

  class Layout {
    constructor(width, servers, { shared, gauge, compact, slots, numbered }) {
      const roomy = width > 480;
      const row = compact ? 26 : Math.min(Math.max(170 / servers, roomy ? 30 : 26), 40);
      this.width = width;
      this.floor = Math.max(row * servers, compact ? 60 : 100) + 8;
      this.height = this.floor + (gauge ? GAUGE : 0);
      this.middle = this.floor / 2;
      this.radius = Math.min(row / 2 - 2, roomy ? 17 : 14);
      this.job = Math.min(this.radius + 1, roomy ? 16 : 12);
      this.pitch = this.job + (roomy ? 4 : 2);

      // A server is placed by its last slot, and the others reach back from there.
      this.reach = this.pitch * (slots - 1);
      const serverX = width - (numbered ? WIDE_LABELS : LABELS) - this.radius - (roomy ? 40 : 0);
      this.servers = Array.from({ length: servers }, (_, i) => ({
        x: serverX,
        y: this.middle + row * (i - (servers - 1) / 2),
      }));
      this.source = { x: -this.job, y: this.middle };
      const fan = roomy ? 80 : 26;
      // The hub is where paths part: the dispatcher, or the head of a shared queue.
      if (shared) {
        this.front = serverX - this.radius - fan;
        this.hub = { x: this.front, y: this.middle };
        this.back = roomy ? 50 : 8;
      } else {
        this.front = serverX - this.reach - this.radius - 5;
        this.hub = { x: roomy ? 90 : 22, y: this.middle };
        this.back = this.hub.x + fan + 8;
      }
      this.places = Math.max(Math.floor((this.front - this.back - 2) / this.pitch), 4);
    }

    // A place in the queue at height `y`, counted from 0 at its head.
    place(index, y) {
      return { x: this.front - 1 - this.pitch * (Math.min(index, this.places - 1) + 0.5), y };
    }

    slot(server, index) {
      const { x, y } = this.servers[server];
      return { x: x - this.reach + this.pitch * index, y };
    }

    entrance(server) {
      return { x: this.back, y: this.servers[server].y };
    }

    exit(server) {
      return { x: this.width + this.job, y: this.servers[server].y };
    }
  }

  qbSimulator.Layout = Layout;
})();
