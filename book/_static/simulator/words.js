// Says in words what an event did, and how a run stands.
(() => {
  "use strict";
  const RANKS = ["longest", "second longest", "third longest"];

  const whole = (number) => number.toLocaleString("en");
  const jobs = (number) => `${whole(number)} ${number === 1 ? "job" : "jobs"}`;
  const decimal = (number) => (number < 1000 ? number.toPrecision(4) : whole(Math.round(number)));

  function happening({ type, server, from, sampled }, system) {
    const number = server + 1;
    const it = sampled ? "the job" : "it"; // "it" would be the dispatcher
    if (type === "wait") return "it joins the queue";
    if (type === "leave") return `a job leaves server ${number}`;
    if (type === "ready") return `server ${number} comes on, and takes a job`;
    if (type === "block") return `the job at server ${number} is blocked, and must be served again`;
    if (type === "jockey") {
      return `a job leaves server ${number}, and one jockeys there from queue ${from + 1}`;
    }
    const ahead = system.lengths[server] - 1;
    if (ahead >= system.slots) return `${it} joins queue ${number}, behind ${jobs(ahead)}`;
    if (system.slots > 1) return `${it} takes a free slot at server ${number}`;
    return `${it} goes straight to server ${number}`;
  }

  function sample({ sampled }) {
    if (!sampled) return "";
    const [one, other] = [...sampled].sort((a, b) => a.server - b.server);
    const found = ({ server, had }) => `${jobs(had)} at server ${server + 1}`;
    const verdict = one.had === other.had ? ". The tie is broken at random, and " : ", so ";
    return `the dispatcher finds ${found(one)} and ${found(other)}${verdict}`;
  }

  function consequence({ scaling, scaled }, system) {
    if (!scaling) return "";
    const change = {
      start: "begins its set-up",
      on: "comes on at once",
      cancel: "has its set-up cancelled",
      stop: "stops",
    }[scaling];
    return `. With ${jobs(system.jobs)} present, server ${scaled + 1} ${change}`;
  }

  function cause({ kind, index }, setting) {
    if (kind === "arrival") return "a job arrives";
    if (kind === "setup") return "a set-up ends";
    if (setting.systems.length === 1) return "a service ends";
    if (setting.systems[0].model !== "ranked") return `a service ends at server ${index + 1}`;
    const rank = index === setting.rates.length - 1 ? "shortest" : RANKS[index];
    return `a service ends at the ${rank} queue`;
  }

  function describe(event, run, setting) {
    const opening = `At ${run.time.toFixed(2)} s, ${cause(event, setting)}`;
    const parts = event.outcomes.map((outcome, i) => {
      if (!outcome) return "that server is idle, so nothing happens";
      const system = run.systems[i];
      return sample(outcome) + happening(outcome, system) + consequence(outcome, system);
    });
    if (parts.length === 1) return `${opening}: ${parts[0]}.`;
    const named = parts.map((part, i) => `${setting.systems[i].title}: ${part}.`);
    return [`${opening}.`, ...named].join("\n");
  }

  // Where a running mean lies, against the library's value for the long run.
  function standing(mean, { kind, lower, upper }) {
    if (kind !== "bounds" && kind !== "exact") return "";
    const percent = (ratio) => `${(100 * ratio).toFixed(ratio < 0.1 ? 2 : 0)}%`;
    if (mean < lower) return `${percent(1 - mean / lower)} below`;
    if (upper !== null && mean > upper) return `${percent(mean / upper - 1)} above`;
    return "in the band";
  }

  // One line on the state of the whole run.
  function summary(run, setting) {
    const arrived = `${jobs(run.arrivals)} so far.`;
    const [first] = setting.systems;
    if (first.model === "ranked") {
      const counts = run.systems.map((system) => system.waiting);
      const signs = counts.slice(1).map((count, i) => (counts[i] <= count ? "≤" : ">"));
      const chain = counts.map((count, i) => `${whole(count)} ${signs[i] ?? ""}`).join(" ");
      return `Jobs waiting now: ${chain.trim()}.\n${arrived}`;
    }
    if (first.model === "autoscaler") {
      const hourly = (rate) => (3600 * rate).toFixed(1);
      const seen = hourly(run.systems[0].starts / (run.time || 1));
      const exact = first.start_rate === null ? "" : ` (exact: ${hourly(first.start_rate)})`;
      return `Set-ups an hour: ${seen}${exact}.\n${arrived}`;
    }
    return arrived;
  }

  qbSimulator.words = { decimal, describe, standing, summary, whole };
})();
