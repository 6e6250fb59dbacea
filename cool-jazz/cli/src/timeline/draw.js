
// Draws what `view` says.

const NAMES = 140, AXIS = 26, ROW = 34, BAR = 20, ABOVE_BAR = 8;
/** Spans thinner than this many pixels are drawn as one with their neighbours. */
const MIN_BAR_WIDTH = 2;
const MAX_ARROWS = 150, MAX_DEADLINES = 200;
const INK = "#1f2933", MISS = "#d7191c";
const THREAD_COLOURS = [
  "#2b6cb0", "#2f855a", "#0b8793", "#4c51bf", "#5f7f1f", "#1f87d1", "#17664f",
  "#1e3a78", "#3f9b3f", "#0f5d6b", "#6f74d8", "#64748b", "#45556c",
];
/** A colour, and the offset and height within a bar. */
const STYLES = {
  running: [THREAD_COLOURS[0], 0, BAR],
  ready: ["#f2b036", 6, 8],
  waiting: ["#e377b0", 4, 12],
  blocked: ["#8a5a3c", 4, 12],
  awaiting: ["#c5cdd5", 8, 4],
  suspended: ["#6b7280", 8, 4],
  inherits: ["#9333ea", -5, 4],
  stall: ["#111111", BAR + 1, 2],
};

const canvas = $("canvas"), ctx = canvas.getContext("2d", { alpha: false });
const view = { from: data.from, to: data.to, top: 0, width: 0, height: 0, selected: [] };
const colours = new Map();
data.lanes.filter(lane => !lane.is_processor).forEach(lane => {
  if (!colours.has(lane.name)) colours.set(lane.name, THREAD_COLOURS[colours.size % THREAD_COLOURS.length]);
});

const nanosPerPixel = () => (view.to - view.from) / Math.max(view.width - NAMES, 1);
const xOf = time => NAMES + (time - view.from) / nanosPerPixel();
const timeAt = x => view.from + (x - NAMES) * nanosPerPixel();
const barTop = lane => AXIS + lane * ROW - view.top + ABOVE_BAR;
const laneAt = y => Math.floor((y - AXIS + view.top) / ROW);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

function draw() {
  const [first, end] = [laneAt(AXIS), Math.min(lanes.length, laneAt(view.height) + 1)];
  const shown = Array.from({ length: Math.max(end - first, 0) }, (_, i) => first + i);
  ctx.font = "12px system-ui, sans-serif";
  ctx.textBaseline = "middle";
  fill("#fff", 0, 0, view.width, view.height);
  for (const i of shown) {
    if (lanes[i].isProcessor) fill("#eef2f6", 0, barTop(i) - ABOVE_BAR, view.width, ROW);
    fill("#e4e8ec", 0, barTop(i) - ABOVE_BAR + ROW - 1, view.width, 1);
  }
  const ticks = axisTicks();
  ticks.forEach(([x]) => fill("#e4e8ec", x, AXIS, 1, view.height));
  clipped(NAMES, AXIS, view.width, view.height, () => {
    forEachBar(gaps, (x, width) => fill("#fde2e2", x, AXIS, width, view.height));
    shown.forEach(drawLane);
    drawMessages();
    shown.forEach(drawMisses);
  });
  clipped(0, AXIS, NAMES - 6, view.height, () => {
    shown.forEach(i => write(INK, lanes[i].name, 12, barTop(i) + BAR / 2));
  });
  fill("#fff", 0, 0, view.width, AXIS);
  fill("#d5dbe1", 0, AXIS - 1, view.width, 1);
  fill("#d5dbe1", NAMES - 1, AXIS, 1, view.height);
  ticks.forEach(([x, text]) => {
    fill("#9aa5b1", x, AXIS - 14, 1, 14);
    write("#5b6773", text, x + 4, AXIS / 2);
  });
  const [room, needed] = [view.height - AXIS, lanes.length * ROW];
  if (needed > room) {
    const length = Math.max(room * room / needed, 16);
    fill("#9aa5b1", 1, AXIS + (room - length) * view.top / (needed - room), 4, length);
  }
}

function axisTicks() {
  const least = Math.max(110 * nanosPerPixel(), 1), power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map(it => it * power).find(it => it >= least);
  const first = Math.ceil(Math.max(view.from, 0) / step);
  const length = Math.max(Math.floor(view.to / step) - first + 1, 0);
  return Array.from({ length }, (_, i) => (first + i) * step).map(at => [Math.round(xOf(at)), time(at, step)]);
}

/** Calls `each` with the place of each visible span, or run of thin ones, and their indices. */
function forEachBar(track, each) {
  for (let i = track.firstEndingFrom(view.from); i < track.length && track.from[i] <= view.to; ) {
    const [left, right] = [Math.max(xOf(track.from[i]), NAMES), Math.min(xOf(track.to[i]), view.width)];
    const column = Math.floor(left / MIN_BAR_WIDTH) * MIN_BAR_WIDTH;
    const end = right - left >= MIN_BAR_WIDTH ? i + 1 : Math.max(i + 1, track.firstEndingFrom(timeAt(column + MIN_BAR_WIDTH), i));
    if (end === i + 1) each(Math.round(left), Math.max(Math.round(right) - Math.round(left), 1), i, end);
    else each(column, MIN_BAR_WIDTH, i, end);
    i = end;
  }
}

function drawLane(index) {
  const lane = lanes[index], top = barTop(index);
  for (const track of [lane.phases, lane.donations, lane.stalls]) {
    forEachBar(track, (x, width, first, end) => {
      const busy = track.busy[end] - track.busy[first];
      if (end > first + 1 && busy > 0) {
        // The height is the share of the time spent running, and the colour the median runner's.
        const median = search(first, end, i => track.busy[i + 1] >= track.busy[first] + busy / 2);
        const height = clamp(Math.round(BAR * busy / (MIN_BAR_WIDTH * nanosPerPixel())), 3, BAR);
        return fill(colours.get(track.thread(median)), x, top + BAR - height, width, height);
      }
      const style = track.style(first), [colour, offset, height] = STYLES[style];
      if (style !== "running") return fill(colour, x, top + offset, width, height);
      fill(colours.get(track.thread(first)), x, top, width > 4 ? width - 1 : width, BAR);
      const message = track.message(first);
      const text = lane.isProcessor ? texts[track.thread(first)] : message?.label;
      if (text && width > 24) clipped(x, top, width - 3, BAR, () => write("#fff", text, x + 4, top + BAR / 2));
      if (view.selected.includes(message)) outline(x, top, width);
    });
  }
}

function drawMessages() {
  const arrows = bySending.between(view.from, view.to, MAX_ARROWS).filter(it => it.taken <= view.to);
  arrows.forEach(message => drawArrow(message, "#1f293388", 1));
  for (const message of byDeadline.between(view.from, view.to, MAX_DEADLINES)) {
    const [x, top] = [xOf(message.deadline), barTop(message.lane)];
    if (message.isMissed) fill(MISS, x, top - 7, Math.min(xOf(message.end), view.width) - x, 2);
    triangle(message.isMissed ? MISS : "#5b6773", [x - 3, top - 7], [x + 3, top - 7], [x, top - 1]);
  }
  view.selected.filter(it => it.sender !== null && it.taken !== null).forEach(it => drawArrow(it, INK, 2));
  const deadline = view.selected[0]?.deadline ?? null;
  if (deadline !== null) {
    for (let y = AXIS; y < view.height; y += 8) fill(MISS, Math.round(xOf(deadline)), y, 1, 5);
  }
}

function drawArrow(message, colour, thickness) {
  const down = Math.sign(message.lane - message.sender);
  const [x0, y0] = [xOf(message.sent), barTop(message.sender) + BAR / 2 * (1 + down)];
  const [x1, y1] = [xOf(message.taken), barTop(message.lane) + BAR / 2 * (1 - down)];
  const angle = Math.atan2(y1 - y0, x1 - x0), size = 5 + 2 * thickness;
  const barb = turn => [x1 - size * Math.cos(angle + turn), y1 - size * Math.sin(angle + turn)];
  Object.assign(ctx, { strokeStyle: colour, lineWidth: thickness });
  ctx.beginPath();
  ctx.moveTo(x0, y0);
  ctx.lineTo(x1, y1);
  ctx.stroke();
  triangle(colour, [x1, y1], barb(0.4), barb(-0.4));
}

function drawMisses(index) {
  const { misses } = lanes[index], top = barTop(index);
  // Many would hide the lane.
  const height = misses.firstFrom(view.to) - misses.firstFrom(view.from) > 100 ? 6 : BAR + 7;
  for (let i = misses.firstFrom(view.from); misses.times[i] <= view.to; ) {
    const x = Math.round(xOf(misses.times[i]));
    fill(MISS, x - 1, top - 7, 2, height);
    i = Math.max(i + 1, misses.firstFrom(timeAt(x + 4)));
  }
}

function fill(colour, x, y, width, height) {
  ctx.fillStyle = colour;
  ctx.fillRect(x, y, width, height);
}

function write(colour, text, x, y) {
  ctx.fillStyle = colour;
  ctx.fillText(text, x, y);
}

function outline(x, top, width) {
  Object.assign(ctx, { strokeStyle: INK, lineWidth: 2 });
  ctx.strokeRect(x, top, width, BAR);
}

function triangle(colour, ...corners) {
  ctx.fillStyle = colour;
  ctx.beginPath();
  corners.forEach(corner => ctx.lineTo(...corner));
  ctx.fill();
}

function clipped(x, y, width, height, paint) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(x, y, width, height);
  ctx.clip();
  paint();
  ctx.restore();
}
