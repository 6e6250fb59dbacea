// @ts-check
// Follows a message from thread to thread.

/** No constraint is inherited over more. */
const MAX_HOPS = 255;

/** The hop after each. Where a message fans out, it is one that leads to a miss if any does. */
const nextHops = findNextHops();

/**
 * The hops that lead to `message`, itself, and those that follow as far as a miss.
 * @param {Message} message
 */
function hopsOf(message) {
  const hops = [message], visited = new Set([message.lane]);
  /** @param {Message} hop With no deadline to end it, a chain that loops would cover the trace. */
  const admit = hop => {
    const isNew = !visited.has(hop.lane);
    visited.add(hop.lane);
    return hops.length < MAX_HOPS && (isNew || hop.deadline !== null);
  };
  for (let hop = earlierHop(message); hop && admit(hop); hop = earlierHop(hop)) hops.unshift(hop);
  for (let hop = message; !hop.isMissed; ) {
    const next = nextHops.get(hop);
    if (!next || !admit(next)) break;
    hops.push(hop = next);
  }
  return hops;
}

/**
 * Its parent, unless it has a deadline or label of its own and so begins something new.
 * @param {Message} message
 */
function earlierHop({ parent, deadline, label }) {
  if (!parent) return undefined;
  if (deadline !== null && parent.deadline !== null) return deadline === parent.deadline ? parent : undefined;
  return (label === null ? deadline === null : label === parent.label) ? parent : undefined;
}

function findNextHops() {
  /** @type {Map<Message, Message>} */
  const next = new Map();
  const leadToMiss = new Set(misses.items);
  for (const message of everyMessage.toReversed()) {
    const earlier = earlierHop(message);
    if (!earlier) continue;
    if (leadToMiss.has(message)) leadToMiss.add(earlier);
    if (leadToMiss.has(message) || !leadToMiss.has(earlier)) next.set(earlier, message);
  }
  return next;
}
