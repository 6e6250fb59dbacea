// @ts-check
// Tells what is under the pointer.

/** How many pixels the pointer may be off. */
const REACH = 4;
const MAX_OTHERS_LISTED = 4;

/** @param {MouseEvent} event */
function hover(event) {
  const tip = $("tip"), { lines } = inspect(event);
  tip.hidden = lines.length === 0;
  tip.textContent = lines.join("\n");
  tip.style.left = "0";
  const isLow = event.clientY + tip.offsetHeight + 20 > innerHeight;
  tip.style.top = `${event.clientY + (isLow ? -tip.offsetHeight - 10 : 16)}px`;
  tip.style.left = `${clamp(event.clientX + 12, 0, innerWidth - tip.offsetWidth - 4)}px`;
}

/**
 * The lines that describe a place, and the messages there, the nearest first.
 * @param {MouseEvent} event @returns {{lines: string[], found: Message[]}}
 */
function inspect({ offsetX: x, offsetY: y }) {
  const row = y > AXIS && layout.rows.at(rowIndexAt(y));
  if (!row) return { lines: [], found: [] };
  if (x < NAMES || row.lane === null) return { lines: [row.title], found: [] };
  const lane = lanes[row.lane], at = timeAt(x), slack = REACH * nanosPerPixel();
  /** @param {Index} index @param {"end" | "deadline"} key */
  const near = (index, key) =>
    index.between(at - slack, at + slack).sort((a, b) => Math.abs(Number(a[key]) - at) - Math.abs(Number(b[key]) - at));

  const due = y < yOf(row) + ABOVE_BAR && showsDeadlines(lane) ? near(lane.deadlines, "deadline") : [];
  const missed = near(lane.misses, "end");
  if (due.length > 0 && !(view.selected && missed.includes(view.selected))) {
    return { lines: [`deadline at "${lane.name}"`, ...describeAll(due, "deadline")], found: due };
  }

  const { phases } = lane, i = phases.near(at, slack), inHand = i < 0 ? undefined : phases.message(i);
  const lines = [i < 0 ? lane.name : phases.thread(i)];
  if (i >= 0) {
    lines.push(phases.details(i), `for ${time(phases.to[i] - phases.from[i])}, from ${time(phases.from[i], nanosPerPixel())}`);
  }
  for (const track of [lane.donations, lane.stalls, gaps]) {
    const i = track.near(at, slack);
    if (i >= 0) lines.push(track.details(i));
  }
  const depth = lane.queue.peak(at, timeAt(x + 1));
  if (depth > 0) lines.push(`${plural(depth, "message")} in the mailbox`);
  const found = missed.length > 0 ? missed : inHand ? [inHand] : [];
  lines.push(...describeAll(found, "miss"));
  return { lines: lines.length > 1 ? lines : [], found };
}

/**
 * One of `found` in full, which is the selected one if that is among them, and the rest in brief.
 * @param {Message[]} found @param {string} noun
 */
function describeAll(found, noun) {
  if (found.length === 0) return [];
  const main = found.find(it => it === layout.hops.at(-1)) ?? found[0], others = found.filter(it => it !== main);
  if (others.length === 0) return describe(main);
  const listed = others.slice(0, MAX_OTHERS_LISTED).map(nameOf).join(", ");
  const more = others.length > MAX_OTHERS_LISTED ? ", …" : "";
  return [...describe(main), `${plural(others.length, `more ${noun}`)} here: ${listed}${more}`];
}
