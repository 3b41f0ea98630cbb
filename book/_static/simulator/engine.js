// One seeded run of one or more systems on the same events. It does not touch the page.
//
// The events are uniformised: arrivals, each server's services and each server's set-ups come at
// constant rates, and a system ignores those that do not apply, such as an idle server's service.
(() => {
  "use strict";
  const { models, share } = qbSimulator;

  // Chris Doty-Humphrey's Small Fast Counting generator, sfc32.
  class Random {
    constructor(seed) {
      this.state = Int32Array.of(0, seed, 0, 1);
      for (let i = 0; i < 20; i++) this.uniform();
    }

    uniform() {
      const s = this.state;
      const result = (s[0] + s[1] + s[3]++) | 0;
      s[0] = s[1] ^ (s[1] >>> 9);
      s[1] = s[2] + (s[2] << 3);
      s[2] = ((s[2] << 21) | (s[2] >>> 11)) + result;
      return (result >>> 0) / 2 ** 32;
    }

    exponential(rate) {
      return -Math.log(1 - this.uniform()) / rate;
    }
  }

  class Run {
    // `setting` is one of those that qbounds.display.animation writes into the page.
    constructor(setting, seed) {
      const { rates } = setting;
      this.rates = rates;
      this.arrivalRate = setting.arrival_rate;
      this.setupRate = setting.setup_rate;
      this.countsService = setting.measure === "response_time";
      this.systems = setting.systems.map((system) => new models[system.model](rates, system));
      this.capacity = this.systems[0].capacity;
      this.eventRate = this.arrivalRate + this.capacity + rates.length * this.setupRate;

      this.random = new Random(seed);
      this.time = 0;
      this.nextTime = this.random.exponential(this.eventRate);
      this.arrivals = 0;
      this.spent = new Float64Array(this.systems.length);
      this.history = []; // the running means, each time that the arrivals have grown by 2%
      this.nextRecord = 1;
      this.event = { kind: null, index: 0, outcomes: this.systems.map(() => null) };
    }

    // The time that all jobs have spent so far, per job. Those still present count too.
    get means() {
      return Array.from(this.spent, (time) => time / Math.max(this.arrivals, 1));
    }

    // Run the next event, and describe it. The description is overwritten by the one after.
    step() {
      const { systems, event } = this;
      const elapsed = this.nextTime - this.time;
      for (let i = 0; i < systems.length; i++) {
        this.spent[i] += elapsed * (this.countsService ? systems[i].jobs : systems[i].waiting);
      }
      this.time = this.nextTime;
      this.nextTime += this.random.exponential(this.eventRate);

      const point = this.random.uniform() * this.eventRate - this.arrivalRate;
      if (point < 0) {
        this.record();
        this.arrivals++;
        event.kind = "arrival";
        const draw = this.random.uniform();
        for (let i = 0; i < systems.length; i++) event.outcomes[i] = systems[i].arrive(draw);
      } else if (point < this.capacity) {
        event.kind = "service";
        event.index = share(this.rates, point);
        const draw = point % 1; // the rates are whole numbers, so this is uniform at each server
        for (let i = 0; i < systems.length; i++) {
          event.outcomes[i] = systems[i].serve(event.index, draw);
        }
      } else {
        event.kind = "setup";
        event.index = Math.floor((point - this.capacity) / this.setupRate);
        event.outcomes = systems.map((system) => system.finishSetup?.(event.index) ?? null);
      }
      return event;
    }

    // Run up to the next event at which something happens.
    stepToChange() {
      while (!this.step().outcomes.some(Boolean));
      return this.event;
    }

    skip(events) {
      for (let i = 0; i < events; i++) this.step();
    }

    record() {
      if (this.arrivals < this.nextRecord) return;
      this.history.push({ arrivals: this.arrivals, means: this.means });
      this.nextRecord = this.arrivals * 1.02;
    }
  }

  qbSimulator.Run = Run;
})();
