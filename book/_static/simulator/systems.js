// The systems that can be simulated. They hold counts of jobs, and know neither clock nor page.
//
// Each has `lengths` (the jobs at each server, with those in service), `line` (the jobs in a
// shared queue), `jobs` and `waiting`. Each answers an event with an outcome, a record of what
// happened, or with null if nothing did.
//
// These files are plain scripts that share one name, because a file:// page cannot load modules.
globalThis.qbSimulator ??= {};

(() => {
  "use strict";

  // A rule returns the server for a new job. `draw` is uniform on [0, 1).
  const rules = {
    shortest_queue({ lengths }, draw) {
      let least = Infinity;
      let tied = 0;
      for (const length of lengths) {
        if (length < least) {
          least = length;
          tied = 0;
        }
        if (length === least) tied++;
      }
      let server = lengths.indexOf(least);
      for (let skip = Math.floor(draw * tied); skip > 0; skip--) {
        server = lengths.indexOf(least, server + 1);
      }
      return server;
    },

    random: ({ lengths }, draw) => Math.floor(draw * lengths.length),

    round_robin: ({ lengths, routed }) => routed % lengths.length,

    proportional: ({ rates, capacity }, draw) => share(rates, draw * capacity),

    // The least (length + 1) / rate wins, then the fastest, then the first. The rates are whole
    // numbers, so multiplying out finds ties exactly.
    expected_delay({ lengths, rates }) {
      let best = 0;
      for (let i = 1; i < lengths.length; i++) {
        const excess = (lengths[i] + 1) * rates[best] - (lengths[best] + 1) * rates[i];
        if (excess < 0 || (excess === 0 && rates[i] > rates[best])) best = i;
      }
      return best;
    },
  };

  // Lay the rates end to end, and return the one that `point` falls in.
  function share(rates, point) {
    let server = 0;
    while (server < rates.length - 1 && point >= rates[server]) point -= rates[server++];
    return server;
  }

  class System {
    constructor(rates) {
      this.rates = rates;
      this.slots = 1;
      this.capacity = rates.reduce((sum, rate) => sum + rate);
      this.lengths = rates.map(() => 0);
      this.line = 0;
      this.jobs = 0;
      this.busy = 0;
    }

    get waiting() {
      return this.jobs - this.busy;
    }

    add(server) {
      if (this.lengths[server]++ < this.slots) this.busy++;
    }

    remove(server) {
      if (--this.lengths[server] < this.slots) this.busy--;
    }
  }

  // A queue for each server, and a rule that chooses among them.
  class SeparateQueues extends System {
    constructor(rates, { rule }) {
      super(rates);
      this.rule = rules[rule];
      this.routed = 0;
    }

    arrive(draw) {
      return this.join(this.rule(this, draw));
    }

    join(server) {
      this.routed++;
      this.jobs++;
      this.add(server);
      return { type: "join", server };
    }

    serve(server) {
      if (this.lengths[server] === 0) return null;
      this.jobs--;
      this.remove(server);
      return { type: "leave", server };
    }
  }

  // Servers that work on several jobs at once. A server's rate is that of all its slots together.
  // A dispatcher that `samples` has no `rule`: it takes the shorter of two different queues.
  class Balancer extends SeparateQueues {
    constructor(rates, { rule, slots, samples }) {
      super(rates, { rule });
      this.slots = slots;
      this.samples = samples;
      this.inUse = rates.map(() => []); // each server's busy slots, from its oldest job on
    }

    arrive(draw) {
      const outcome = this.samples ? this.joinBetterOfTwo(draw) : super.arrive(draw);
      const inUse = this.inUse[outcome.server];
      if (inUse.length < this.slots) {
        let free = 0;
        while (inUse.includes(free)) free++;
        inUse.push(free);
      }
      return outcome;
    }

    // Every ordered pair is equally likely, so giving a tie to the first breaks it at random.
    joinBetterOfTwo(draw) {
      const { lengths } = this;
      const servers = lengths.length;
      const pair = Math.floor(draw * servers * (servers - 1));
      const first = pair % servers;
      const second = (first + 1 + Math.floor(pair / servers)) % servers;
      const sampled = [first, second].map((server) => ({ server, had: lengths[server] }));
      const server = lengths[second] < lengths[first] ? second : first;
      this.join(server);
      return { type: "join", server, sampled };
    }

    // `draw` picks the slot. The outcome's `position` counts the server's older jobs.
    serve(server, draw) {
      const slot = Math.floor(draw * this.slots);
      const inUse = this.inUse[server];
      const position = inUse.indexOf(slot);
      if (position < 0) return null;
      inUse.splice(position, 1);
      if (this.lengths[server] > this.slots) inUse.push(slot); // the head of the queue takes it
      super.serve(server);
      return { type: "leave", server, position };
    }
  }

  // The shortest queue and its bound models. A service event names a rank, 0 for the longest
  // queue, so that systems on the same events stay in order.
  class RankedQueues extends SeparateQueues {
    constructor(rates, { redirection, threshold }) {
      super(rates, { rule: "shortest_queue" });
      this.redirection = redirection;
      this.threshold = threshold ?? Infinity;
    }

    withRank(rank) {
      const { lengths } = this;
      for (let server = 0; ; server++) {
        let ahead = 0;
        for (let other = 0; other < lengths.length; other++) {
          const lead = lengths[other] - lengths[server];
          if (lead > 0 || (lead === 0 && other < server)) ahead++;
        }
        if (ahead === rank) return server;
      }
    }

    serve(rank) {
      const server = this.withRank(rank);
      if (this.lengths[server] === 0) return null;
      const longest = this.withRank(0);
      const gap = this.lengths[longest] - this.lengths[server];
      if (gap < this.threshold) return super.serve(server);
      if (this.redirection === "blocking") return { type: "block", server };
      // The job leaves, and one from a longest queue makes up the loss.
      super.serve(longest);
      return { type: "jockey", server, from: longest };
    }
  }

  // One queue for all the servers: M/M/K.
  class SharedQueue extends System {
    arrive() {
      this.jobs++;
      this.line++;
      const server = this.lengths.indexOf(0);
      if (server < 0) return { type: "wait" };
      this.takeNext(server);
      return { type: "join", server };
    }

    serve(server) {
      if (this.lengths[server] === 0) return null;
      this.jobs--;
      this.remove(server);
      if (this.line > 0) this.takeNext(server);
      return { type: "leave", server };
    }

    takeNext(server) {
      this.line--;
      this.add(server);
    }
  }

  // qbounds.Hysteresis. The level is the number of servers that are on or starting.
  class Autoscaler extends SharedQueue {
    constructor(rates, { forward, reverse, instant }) {
      super(rates);
      // Both are indexed by level. The first job starts a server, and the last one stops it.
      this.forward = [0, ...forward, Infinity];
      this.reverse = [-1, 0, ...reverse];
      this.instant = instant;
      this.states = rates.map(() => "off");
      this.level = 0;
      this.starts = 0;
    }

    arrive() {
      const rises = this.jobs === this.forward[this.level];
      this.jobs++;
      this.line++;
      if (!rises) return { type: "wait" };
      const server = this.states.indexOf("off");
      this.level++;
      this.states[server] = "starting";
      if (this.level === 1) {
        this.finishSetup(server);
        return { type: "join", server };
      }
      this.starts++;
      if (this.instant) this.finishSetup(server);
      return { type: "wait", scaling: this.instant ? "on" : "start", scaled: server };
    }

    serve(server) {
      if (this.states[server] !== "on") return null;
      if (this.jobs - 1 > this.reverse[this.level]) return super.serve(server);
      this.level--;
      const starting = this.states.lastIndexOf("starting");
      if (starting >= 0) {
        this.states[starting] = "off";
        super.serve(server);
        return { type: "leave", server, scaling: "cancel", scaled: starting };
      }
      this.states[server] = "off";
      this.jobs--;
      this.remove(server);
      return { type: "leave", server, scaling: "stop", scaled: server };
    }

    finishSetup(server) {
      if (this.states[server] !== "starting") return null;
      this.states[server] = "on";
      this.takeNext(server);
      return { type: "ready", server };
    }
  }

  qbSimulator.share = share;
  qbSimulator.models = {
    separate: SeparateQueues,
    balancer: Balancer,
    ranked: RankedQueues,
    shared: SharedQueue,
    autoscaler: Autoscaler,
  };
})();
