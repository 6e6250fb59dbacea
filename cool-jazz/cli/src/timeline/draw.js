// @ts-check
// Draws what `view` says.

/** Spans thinner than this many pixels are drawn as one with their neighbours. */
const MIN_BAR_WIDTH = 2;
const MAX_ARROWS = 150;
/** @type {Record<string, [number, number]>} The offset and height, within a bar, of all but running. */
const STYLES = {
  ready: [5, 8],
  waiting: [3, 12],
  blocked: [3, 12],
  awaiting: [7, 4],
  suspended: [7, 4],
  inherits: [-5, 4],
  stall: [BAR + 1, 2],
};

function draw() {
  const { width, height } = layout, rows = layout.rows.slice(rowIndexAt(AXIS), rowIndexAt(height) + 1);
  const shown = rows.flatMap(row => (row.lane === null ? [] : [{ lane: lanes[row.lane], top: yOf(row) + ABOVE_BAR }]));
  ctx.font = "12px system-ui, sans-serif";
  ctx.textBaseline = "middle";
  fill(colour("paper"), 0, 0, width, height);
  const ticks = axisTicks();
  ticks.forEach(({ x }) => fill(colour("grid"), x, AXIS, 1, height));
  forEachBar(gaps, (x, width) => fill(colour("gap"), x, AXIS, width, height));
  fill(colour("rule"), NAMES - 1, AXIS, 1, height);
  rows.forEach(drawTitle);
  clipped(NAMES, AXIS, width, height, () => {
    for (const { lane, top } of shown) {
      drawSpans(lane, top);
      drawQueue(lane, top + BAR + 4);
      drawDeadlines(lane, top);
    }
    drawArrows(shown.map(it => it.lane));
    shown.forEach(({ lane, top }) => drawMisses(lane, top));
    drawSelection();
  });
  fill(colour("paper"), 0, 0, width, AXIS);
  fill(colour("rule"), 0, AXIS - 1, width, 1);
  for (const { x, text } of ticks) {
    fill(colour("faint"), x, AXIS - 14, 1, 14);
    if (x + 4 + ctx.measureText(text).width <= width) write(colour("faint"), text, x + 4, AXIS / 2);
  }
}

function axisTicks() {
  const least = Math.max(110 * nanosPerPixel(), 1), power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find(it => it * power >= least) ?? 10);
  const first = Math.ceil(Math.max(view.from, 0) / step);
  const length = Math.max(Math.floor(view.to / step) - first + 1, 0);
  const times = Array.from({ length }, (_, i) => (first + i) * step);
  return times.map(at => ({ x: Math.round(xOf(at)), text: time(at, step) }));
}

/** @param {Row} row */
function drawTitle(row) {
  const y = yOf(row), { lane, title, height } = row;
  if (lane === null) {
    fill(colour("heading"), 0, y, layout.width, height);
    inFont("bold 12px", () => write(colour("ink"), title, 12, y + height / 2 + 1, layout.width - 24));
    return;
  }
  if (layout.hops.some(hop => hop.lane === lane)) fill(colour("chosen"), 0, y, NAMES - 1, height);
  fill(colour("grid"), 0, y + height - 1, layout.width, 1);
  write(colour("ink"), title, 12, y + ABOVE_BAR + BAR / 2, NAMES - 18);
  const peak = lanes[lane].queue.peak(view.from, view.to);
  if (peak > 0) inFont("10px", () => write(colour("faint"), `queue up to ${peak}`, 12, y + height - 9));
}

/**
 * Calls `each` with the place of each visible span, or run of thin ones, and their indices.
 * @param {Track} track @param {(x: number, width: number, first: number, end: number) => void} each
 */
function forEachBar(track, each) {
  for (let i = track.firstEndingFrom(view.from); i < track.length && track.from[i] <= view.to; ) {
    const [left, right] = [Math.max(xOf(track.from[i]), NAMES), Math.min(xOf(track.to[i]), layout.width)];
    const column = Math.floor(left / MIN_BAR_WIDTH) * MIN_BAR_WIDTH;
    const end = right - left >= MIN_BAR_WIDTH ? i + 1 : Math.max(i + 1, track.firstEndingFrom(timeAt(column + MIN_BAR_WIDTH), i));
    if (end === i + 1) each(Math.round(left), Math.max(Math.round(right) - Math.round(left), 1), i, end);
    else each(column, MIN_BAR_WIDTH, i, end);
    i = end;
  }
}

/** @param {Lane} lane @param {number} top */
function drawSpans(lane, top) {
  for (const track of [lane.phases, lane.donations, lane.stalls]) {
    forEachBar(track, (x, width, first, end) => {
      const busy = track.busy[end] - track.busy[first];
      const isMerged = end > first + 1 && (busy > 0 || track.style(first) === "running");
      // Merged spans take their colour from the median runner.
      const i = isMerged ? bisect(first, end, i => track.busy[i + 1] >= track.busy[first] + busy / 2) : first;
      const style = track.style(i), thread = track.thread(i), message = track.message(i);
      const isSelected = message !== undefined && layout.hops.includes(message);
      ctx.globalAlpha = isSelected || view.search.fits(thread, message) ? 1 : 0.25;
      if (isMerged) {
        const height = clamp(Math.round(BAR * busy / (MIN_BAR_WIDTH * nanosPerPixel())), 3, BAR);
        fill(threadColour(thread), x, top + BAR - height, width, height);
      } else if (style === "running") {
        fill(threadColour(thread), x, top, width > 4 ? width - 1 : width, BAR);
        const text = lane.isProcessor ? thread : message?.label;
        if (text && width > 28) write(colour("label"), text, x + 4, top + BAR / 2 + 1, width - 7);
        if (isSelected) outline(colour("ink"), x, top, width, BAR);
      } else {
        fill(colour(style), x, top + STYLES[style][0], width, STYLES[style][1]);
      }
    });
  }
  ctx.globalAlpha = 1;
}

/**
 * Each column shows its greatest depth, so that no burst is too short to see.
 * @param {Lane} lane @param {number} top
 */
function drawQueue({ queue }, top) {
  // A single message should not look like a full queue.
  const peak = queue.peak(view.from, view.to), scale = QUEUE / Math.max(peak, 4);
  for (let x = NAMES, left = x, height = 0; peak > 0 && left < layout.width; x += MIN_BAR_WIDTH) {
    const next = x < layout.width ? Math.ceil(scale * queue.peak(timeAt(x), timeAt(x + MIN_BAR_WIDTH))) : -1;
    if (next === height) continue;
    if (height > 0) fill(colour("queue"), left, top + QUEUE - height, x - left, height);
    [left, height] = [x, next];
  }
}

/** @param {Lane} lane @param {number} top */
function drawDeadlines(lane, top) {
  if (!showsDeadlines(lane)) return;
  for (const message of lane.deadlines.between(view.from, view.to)) {
    const x = xOf(Number(message.deadline)), shade = colour(message.isMissed ? "miss" : "faint");
    if (message.isMissed) fill(shade, x, top - 7, Math.min(xOf(message.end), layout.width) - x, 2);
    triangle(shade, [x - 3, top - 7], [x + 3, top - 7], [x, top - 1]);
  }
}

/** @param {Lane[]} shown */
function drawArrows(shown) {
  if (shown.reduce((sum, lane) => sum + lane.arrivals.count(view.from, view.to), 0) > MAX_ARROWS) return;
  for (const message of shown.flatMap(lane => lane.arrivals.between(view.from, view.to))) {
    const isShown = Number(message.taken) <= view.to && view.search.fits(lanes[message.lane].name, message);
    if (isShown) drawArrow(message, colour("arrow"), 1);
  }
}

/** @param {Message} message @param {string} shade @param {number} thickness */
function drawArrow({ sender, lane, sent, taken, end }, shade, thickness) {
  const [from, to] = [layout.rowOf.get(sender ?? -1), layout.rowOf.get(lane)];
  if (!from || !to || sent === null) return;
  const down = Math.sign(to.top - from.top), middle = ABOVE_BAR + BAR / 2;
  const tail = [xOf(sent), yOf(from) + middle + down * BAR / 2];
  arrow(shade, thickness, tail, [xOf(taken ?? end), yOf(to) + middle - down * BAR / 2]);
}

/** @param {Lane} lane @param {number} top */
function drawMisses({ misses }, top) {
  const [first, last] = [misses.firstFrom(view.from), misses.firstAfter(view.to)];
  // Many would hide the lane.
  const height = last - first > 100 ? 6 : BAR + 7;
  for (let i = first; i < last; ) {
    const x = Math.round(xOf(misses.times[i])), end = Math.max(i + 1, misses.firstFrom(timeAt(x + 4)));
    fill(colour("miss"), x - 1, top - 7, 2, height);
    const count = `×${end - i}`, room = end < last ? xOf(misses.times[end]) - x : Infinity;
    if (end > i + 1 && room > 8 * count.length + 8) {
      fill(colour("paper"), x + 4, top - 8, 8 * count.length + 1, 10);
      inFont("bold 10px", () => write(colour("miss"), count, x + 5, top - 2));
    }
    i = end;
  }
}

function drawSelection() {
  layout.hops.forEach(hop => drawArrow(hop, colour("ink"), 2));
  const last = layout.hops.at(-1), row = last && layout.rowOf.get(last.lane);
  if (!last || !row) return;
  if (last.deadline !== null) {
    for (let y = AXIS; y < layout.height; y += 8) fill(colour("miss"), Math.round(xOf(last.deadline)), y, 1, 5);
  }
  if (last.isMissed) {
    const x = Math.round(xOf(last.end));
    fill(colour("miss"), x - 2, yOf(row) + 1, 4, ABOVE_BAR + BAR);
    outline(colour("ink"), x - 3, yOf(row), 6, ABOVE_BAR + BAR + 2);
  }
}
