
// Changes `view` as the user asks.

const NARROWEST = 50;
let isDrawing = false, drag = null, addressTimer = 0;

function show(from = view.from, to = view.to) {
  const margin = Math.max(data.to - data.from, NARROWEST) / 50;
  const [earliest, latest] = [data.from - margin, data.to + margin];
  const length = Math.max(Math.min(to - from, latest - earliest), NARROWEST);
  view.from = clamp(from, earliest, latest - length);
  view.to = view.from + length;
  view.top = clamp(view.top, 0, lanes.length * ROW - (view.height - AXIS));
  $("tip").hidden = true;
  // The address keeps the place, for a reload or a link.
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => history.replaceState(null, "", `#${Math.round(view.from)},${Math.round(view.to)}`), 200);
  if (isDrawing) return;
  isDrawing = true;
  requestAnimationFrame(() => {
    isDrawing = false;
    draw();
  });
}

function showAll() {
  show(-Infinity, Infinity);
}

function showAddress() {
  const range = /^#(-?\d+),(-?\d+)$/.exec(location.hash);
  if (range) show(Number(range[1]), Number(range[2]));
  else showAll();
}

function zoom(factor, x = (NAMES + view.width) / 2) {
  const centre = timeAt(Math.max(x, NAMES));
  factor = Math.max(factor, NARROWEST / (view.to - view.from));
  show(centre - (centre - view.from) * factor, centre + (view.to - centre) * factor);
}

function move(right, down = 0) {
  const nanos = right * nanosPerPixel();
  view.top += down;
  show(view.from + nanos, view.to + nanos);
}

function follow(message) {
  view.selected = criticalPath(message);
  const start = view.selected.at(-1).start, margin = Math.max((message.end - start) / 4, 1000);
  if (barTop(message.lane) < AXIS || barTop(message.lane) + ROW > view.height) {
    view.top = message.lane * ROW - view.height / 2;
  }
  show(start - margin, message.end + margin);
}

function stepToMiss(step) {
  const present = misses.items.indexOf(view.selected[0]);
  const next = present >= 0 ? present + step : misses.firstFrom(step > 0 ? view.from : view.to) - (step < 0);
  if (misses.items.length > 0) follow(misses.items.at(next % misses.items.length));
}

function explainWorst() {
  $("why").hidden = !$("why").hidden;
  $("worst").setAttribute("aria-pressed", !$("why").hidden);
  measure();
  if (!$("why").hidden && messages.has(data.worst)) follow(messages.get(data.worst));
}

/** The lines that describe what is under the pointer, and its message. */
function inspect({ offsetX: x, offsetY: y }) {
  const lane = y > AXIS && lanes[laneAt(y)], lines = [];
  if (!lane) return { lines };
  if (x < NAMES) return { lines: [lane.name] };
  const at = timeAt(x), slack = 3 * nanosPerPixel();
  const miss = lane.misses.items[lane.misses.firstFrom(at - slack)];
  let message;
  for (const track of [lane.phases, lane.donations, lane.stalls, gaps]) {
    const i = track.near(at, slack);
    if (i < 0) continue;
    if (track !== lane.phases) {
      lines.push(track.details(i));
      continue;
    }
    const length = track.to[i] - track.from[i];
    lines.push(texts[track.thread(i)], track.details(i), `for ${time(length)}, from ${time(track.from[i], nanosPerPixel())}`);
    message = track.message(i);
  }
  if (miss?.end <= at + slack) message = miss;
  return { lines: [...lines, ...(message ? describe(message) : [])], message };
}

function describe({ label, sender, priority, start, taken, end, deadline, isMissed, endState }) {
  const facts = [
    label === null ? "a message" : `message "${label}"`,
    sender !== null && `from "${lanes[sender].name}"`,
    priority !== null && `priority ${priority}`,
    deadline !== null && `due at ${time(deadline, nanosPerPixel())}`,
  ];
  const course = [
    taken !== null && taken >= start && `waited ${time(taken - start)}`,
    `${endState} after ${time(end - start)}`,
    isMissed && `${time(end - deadline)} late`,
  ];
  return [facts, course].map(parts => parts.filter(Boolean).join(", "));
}

function hover(event) {
  const tip = $("tip"), { lines } = inspect(event);
  tip.hidden = lines.length === 0;
  tip.textContent = lines.join("\n");
  tip.style.left = "0";
  const isLow = event.clientY + tip.offsetHeight + 20 > innerHeight;
  tip.style.top = `${event.clientY + (isLow ? -tip.offsetHeight - 10 : 16)}px`;
  tip.style.left = `${clamp(event.clientX + 12, 0, innerWidth - tip.offsetWidth - 4)}px`;
}

function measure() {
  Object.assign(view, { width: canvas.clientWidth, height: canvas.clientHeight });
  canvas.width = Math.round(view.width * devicePixelRatio);
  canvas.height = Math.round(view.height * devicePixelRatio);
  ctx.scale(devicePixelRatio, devicePixelRatio);
}

canvas.addEventListener("wheel", event => {
  event.preventDefault();
  const [across, along] = [event.deltaX, event.deltaY].map(it => it * (event.deltaMode ? 30 : 1));
  if (event.shiftKey || event.offsetX < NAMES) move(0, along || across);
  else if (Math.abs(across) > Math.abs(along)) move(across);
  else zoom(Math.exp(along / 400), event.offsetX);
}, { passive: false });
canvas.onpointerdown = event => {
  canvas.setPointerCapture(event.pointerId);
  drag = { x: event.clientX, y: event.clientY, distance: 0 };
};
canvas.onpointermove = event => {
  if (!drag) return hover(event);
  const [right, down] = [drag.x - event.clientX, drag.y - event.clientY];
  drag = { x: event.clientX, y: event.clientY, distance: drag.distance + Math.hypot(right, down) };
  move(right, down);
};
canvas.onpointerup = event => {
  if (drag?.distance < 4) {
    const { message } = inspect(event);
    view.selected = message ? criticalPath(message) : [];
    show();
  }
  drag = null;
};
canvas.onpointercancel = () => (drag = null);
canvas.onpointerleave = () => ($("tip").hidden = true);

const KEYS = {
  "+": () => zoom(0.5), "=": () => zoom(0.5), "-": () => zoom(2), 0: showAll,
  ArrowLeft: () => move(-100), ArrowRight: () => move(100),
  ArrowUp: () => move(0, -ROW), ArrowDown: () => move(0, ROW),
  n: () => stepToMiss(1), p: () => stepToMiss(-1), w: explainWorst,
};
onkeydown = event => event.ctrlKey || event.metaKey || event.altKey || KEYS[event.key]?.();
onhashchange = showAddress;
for (const id of ["all", "previous", "next", "worst"]) $(id).onclick = KEYS[$(id).title];

document.title = $("title").textContent = data.title;
$("about").textContent = `${data.about} ${misses.items.length} missed.`;
$("why").textContent = data.why;
$("previous").disabled = $("next").disabled = misses.items.length === 0;
$("worst").disabled = data.worst === null;
const legend = Object.entries(STYLES).map(([name, [colour]]) => [name === "stall" ? "off the CPU" : name, colour]);
for (const [name, colour] of [...legend, ["miss", MISS], ["▾ deadline"]]) {
  const entry = document.createElement("span");
  if (colour) entry.appendChild(document.createElement("i")).style.background = colour;
  entry.append(name);
  $("hint").before(entry);
}
measure();
showAddress();
new ResizeObserver(() => {
  measure();
  show();
}).observe(canvas);
