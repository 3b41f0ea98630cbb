// The jobs that the reader sees. A system changes at once, and these glide to catch up with it.
(() => {
  "use strict";
  const MOST = 120; // jobs followed in one queue; the picture has room for fewer
  const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

  class Job {
    constructor({ x, y }, via = []) {
      this.x = x;
      this.y = y;
      this.via = via; // the points to pass on the way to `target`
      this.target = { x, y };
      this.redirected = false;
    }

    get resting() {
      return this.via.length === 0 && distance(this, this.target) === 0;
    }

    // Move along the way, slowing down near its end.
    glide(seconds, topSpeed) {
      const way = [...this.via, this.target];
      const left = way.reduce((sum, point, i) => sum + distance(way[i - 1] ?? this, point), 0);
      let reach = seconds * Math.min(topSpeed, 30 + 12 * left);
      for (const point of way) {
        const gap = distance(this, point);
        if (gap > reach) {
          this.x += ((point.x - this.x) * reach) / gap;
          this.y += ((point.y - this.y) * reach) / gap;
          return;
        }
        reach -= gap;
        this.x = point.x;
        this.y = point.y;
        this.via.shift();
      }
    }
  }

  class Traffic {
    constructor(system, layout, shared) {
      this.system = system;
      this.layout = layout;
      this.shared = shared;
      this.queues = system.lengths.map(() => []);
      this.line = [];
      this.leaving = [];
      this.match();
      this.glide(Infinity);
    }

    get jobs() {
      return [...this.queues.flat(), ...this.line, ...this.leaving];
    }

    follow({ type, server, from, position = 0 }) {
      const { layout, queues } = this;
      if (type === "join" || type === "wait") {
        if (this.shared) this.line.push(new Job(layout.source));
        else queues[server].push(new Job(layout.source, [layout.hub, layout.entrance(server)]));
      }
      if (type === "leave" || type === "jockey") {
        const job = queues[server].splice(position, 1)[0];
        job.via.push(layout.servers[server]);
        job.target = layout.exit(server);
        this.leaving.push(job);
      }
      if (type === "jockey") {
        const job = queues[from].pop();
        job.via = [];
        job.redirected = true;
        queues[server].push(job);
      }
      if (type === "block") queues[server][0].redirected = true;
      this.match();
    }

    // Give each queue as many jobs as the system has there, and each job its place.
    match() {
      const { system, layout } = this;
      this.queues.forEach((queue, server) => {
        if (queue.length < system.lengths[server] && this.line.length > 0) {
          const job = this.line.shift();
          job.via.push(layout.hub);
          queue.push(job);
        }
        const inUse = system.inUse?.[server] ?? [0];
        const { y } = layout.servers[server];
        arrange(queue, system.lengths[server], (i) =>
          i < system.slots ? layout.slot(server, inUse[i]) : layout.place(i - system.slots, y),
        );
      });
      arrange(this.line, system.line, (i) => layout.place(i, layout.middle));
    }

    // Return whether any job is still on its way.
    glide(seconds) {
      const { jobs } = this;
      for (const job of jobs) job.glide(seconds, 300 + 1.6 * this.layout.width);
      this.leaving = this.leaving.filter((job) => !job.resting);
      return jobs.some((job) => !job.resting);
    }
  }

  function arrange(queue, length, placeOf) {
    const wanted = Math.min(length, MOST);
    if (queue.length > wanted) queue.splice(MOST / 2, queue.length - wanted); // out of sight
    while (queue.length < wanted) queue.push(new Job(placeOf(queue.length)));
    queue.forEach((job, i) => (job.target = placeOf(i)));
  }

  qbSimulator.Traffic = Traffic;
})();
