// The trace, in the shapes that let a frame's cost depend on its pixels and not on the events.
// Users' text reaches the page only through `textContent` and `fillText`.

const $ = id => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const texts = data.texts;
$("data").remove();

/** The first index in `low..high` that passes `test`, which all later ones pass too. */
function search(low, high, test) {
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (test(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** Spans in order of time, without overlap. */
class Track {
  constructor(numbers) {
    const length = numbers.length / 6;
    Object.assign(this, { numbers, length, from: new Float64Array(length), to: new Float64Array(length) });
    /** The running time before each span. */
    this.busy = new Float64Array(length + 1);
    for (let i = 0, time = 0; i < length; i++) {
      this.from[i] = time += numbers[6 * i];
      this.to[i] = time += numbers[6 * i + 1];
      this.busy[i + 1] = this.busy[i] + (this.style(i) === "running" ? numbers[6 * i + 1] : 0);
    }
  }

  style(i) { return texts[this.numbers[6 * i + 2]]; }
  thread(i) { return this.numbers[6 * i + 3]; }
  details(i) { return texts[this.numbers[6 * i + 4]]; }
  message(i) { return messages.get(this.numbers[6 * i + 5] - 1); }

  firstEndingFrom(time, low = 0) {
    return search(low, this.length, i => this.to[i] >= time);
  }

  /** The span at `time`, or else the nearest within `slack`, or else -1. */
  near(time, slack) {
    const next = this.firstEndingFrom(time);
    const after = next < this.length ? this.from[next] - time : Infinity;
    const before = next > 0 ? time - this.to[next - 1] : Infinity;
    return Math.min(before, after) > slack ? -1 : after <= before ? next : next - 1;
  }
}

/** The messages that have the time `key`, in that order. */
class Index {
  constructor(all, key) {
    this.items = all.filter(it => it[key] !== null).sort((a, b) => a[key] - b[key]);
    this.times = Float64Array.from(this.items, it => it[key]);
  }

  firstFrom(time) { return search(0, this.times.length, i => this.times[i] >= time); }

  /** Those between two times, or none if there are more than `most`. */
  between(from, to, most) {
    const [first, end] = [this.firstFrom(from), this.firstFrom(to + 1)];
    return end - first > most ? [] : this.items.slice(first, end);
  }
}

const messages = new Map();
for (let i = 0; i < data.messages.length; i += 13) {
  const [id, lane, sender, parent, end, start, sent, taken, deadline, isMissed, priority, label, endState] =
    data.messages.slice(i, i + 13);
  const back = time => (time === null ? null : end - time);
  messages.set(id, {
    lane, sender, end, isMissed, priority,
    parent: parent === null ? undefined : messages.get(id - parent),
    start: back(start), sent: back(sent), taken: back(taken), deadline: back(deadline),
    label: label === null ? null : texts[label],
    endState: texts[endState],
  });
}

const everyMessage = [...messages.values()];
const passed = everyMessage.filter(it => it.sender !== null && it.sender !== it.lane && it.taken !== null);
const bySending = new Index(passed, "sent");
const byDeadline = new Index(everyMessage, "deadline");
const misses = new Index(everyMessage.filter(it => it.isMissed), "end");
const gaps = new Track(data.gaps);

const missesByLane = data.lanes.map(() => []);
misses.items.forEach(miss => missesByLane[miss.lane].push(miss));
const lanes = data.lanes.map((lane, i) => ({
  name: texts[lane.name],
  isProcessor: lane.is_processor,
  phases: new Track(lane.phases),
  donations: new Track(lane.gifts),
  stalls: new Track(lane.stalls),
  misses: new Index(missesByLane[i], "end"),
}));

/** A message, and the earlier hops that it has its deadline or label from. */
function criticalPath(message) {
  const hops = [message];
  for (let hop = message; hop.parent && hops.length < 255; hops.push(hop = hop.parent)) {
    const key = hop.deadline !== null && hop.parent.deadline !== null ? "deadline" : "label";
    if (hop[key] === null || hop[key] !== hop.parent[key]) break;
  }
  return hops;
}

/** With enough decimals to tell it from one that is `step` away. */
function time(nanos, step = Math.abs(nanos) / 1000) {
  const units = [[1e9, "s"], [1e6, "ms"], [1e3, "µs"], [1, "ns"]];
  const [unit, name] = units.find(([unit]) => Math.abs(nanos) >= unit) ?? units[3];
  const decimals = Math.max(0, Math.ceil(Math.log10(unit / Math.max(step, 1)) - 1e-9));
  return `${Number((nanos / unit).toFixed(decimals))} ${name}`;
}
