// @ts-check
// Changes `view`, and brings the page up to date with it.

const scroller = $("scroller");
let isDrawing = false;

/** Follows any change of selection, search, panel or theme. */
function rearrange() {
  applyTheme();
  arrangeRows();
  updatePanel();
  $("rows").style.height = `${AXIS + layout.rowsHeight}px`;
  resize();
}

function resize() {
  const { clientWidth: width, clientHeight: height } = scroller;
  const [across, down] = [width, height].map(it => Math.round(it * devicePixelRatio));
  // Setting the size clears the canvas.
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  canvas.style.height = `${height}px`;
  ctx.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  Object.assign(layout, { width, height });
  show();
}

function show(from = view.from, to = view.to) {
  Object.assign(view, { from, to });
  keepViewInBounds();
  if (Math.abs(scroller.scrollTop - view.top) >= 1) scroller.scrollTop = view.top;
  $("tip").hidden = true;
  saveAddressSoon();
  if (isDrawing) return;
  isDrawing = true;
  requestAnimationFrame(() => {
    isDrawing = false;
    draw();
  });
}

/** @param {number} factor */
function zoom(factor, x = (NAMES + layout.width) / 2) {
  const centre = timeAt(Math.max(x, NAMES));
  factor = Math.max(factor, NARROWEST / (view.to - view.from));
  show(centre - (centre - view.from) * factor, centre + (view.to - centre) * factor);
}

/** @param {number} right In pixels, as is `down`. */
function move(right, down = 0) {
  const nanos = right * nanosPerPixel();
  view.top += down;
  show(view.from + nanos, view.to + nanos);
}

/** @param {Message | undefined} message */
function select(message) {
  view.selected = message;
  rearrange();
  if (!message) return;
  scrollToHops(message);
  const start = Math.min(...layout.hops.map(hop => hop.start)), end = Math.max(...layout.hops.map(hop => hop.end));
  const margin = Math.max((end - start) / 4, 1000);
  const isPlain = start >= view.from && end <= view.to && end - start >= (view.to - view.from) / 4;
  if (isPlain) show();
  else show(start - margin, end + margin);
}

/** @param {Message} message If its hops do not all fit, its own lane goes in the middle. */
function scrollToHops(message) {
  const room = layout.height - AXIS;
  for (const wanted of [lanesOf(layout.hops), layout.hops.map(hop => hop.lane), [message.lane]]) {
    const tops = wanted.flatMap(lane => layout.rowOf.get(lane)?.top ?? []);
    const [top, bottom] = [Math.min(...tops), Math.max(...tops) + ROW];
    if (bottom - top > room) continue;
    if (top < view.top || bottom > view.top + room) view.top = (top + bottom - room) / 2;
    return;
  }
}

/**
 * Selects the next or previous of `index`, from the selection or else from the edge of the view.
 * @param {Index} index @param {1 | -1} step
 */
function stepThrough(index, step) {
  const { items } = index, known = [view.selected, layout.hops.at(-1)];
  const present = known.map(it => (it ? items.indexOf(it) : -1)).find(it => it >= 0);
  const first = step > 0 ? index.firstFrom(view.from) : index.firstAfter(view.to) - 1;
  if (items.length > 0) select(items.at((present === undefined ? first : present + step) % items.length));
}

function explainWorst() {
  if (data.worst === null) return;
  view.isExplaining = true;
  select(messages.get(data.worst));
}

/** @param {Partial<typeof view>} changes */
function change(changes) {
  Object.assign(view, changes);
  rearrange();
}
