// @ts-check
// How the page puts times and messages into words.

/**
 * With enough decimals to tell it from one that is `step` away.
 * @param {number} nanos
 */
function time(nanos, step = Math.abs(nanos) / 1000) {
  /** @type {[number, string][]} */
  const units = [[1e9, "s"], [1e6, "ms"], [1e3, "µs"], [1, "ns"]];
  const [unit, name] = units.find(([unit]) => Math.abs(nanos) >= unit) ?? units[3];
  const decimals = Math.max(0, Math.ceil(Math.log10(unit / Math.max(step, 1)) - 1e-9));
  return `${Number((nanos / unit).toFixed(decimals))} ${name}`;
}

/** @param {number} count @param {string} noun */
function plural(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : noun.endsWith("s") ? "es" : "s"}`;
}

/** @param {Message} message */
function nameOf({ label }) {
  return label === null ? "a message" : `message "${label}"`;
}

/** @param {Message} message What became of it. */
function courseOf({ start, taken, end, deadline, isMissed, endState }) {
  const parts = [
    taken !== null && taken > start && `waited ${time(taken - start)}`,
    `${endState} after ${time(end - start)}`,
    isMissed && `${time(end - Number(deadline))} late`,
  ];
  return parts.filter(Boolean).join(", ");
}

/** @param {Message} message */
function describe(message) {
  const { sender, priority, deadline } = message;
  const facts = [
    nameOf(message),
    sender !== null && `from "${lanes[sender].name}"`,
    priority !== null && `priority ${priority}`,
    deadline !== null && `due at ${time(deadline, nanosPerPixel())}`,
  ];
  return [facts.filter(Boolean).join(", "), courseOf(message)];
}
