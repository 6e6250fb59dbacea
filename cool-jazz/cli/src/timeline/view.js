// @ts-check
// What is in view, and where on the canvas.

const AXIS = 26, HEADING = 22, ROW = 42, PROCESSOR_ROW = 32, ABOVE_BAR = 8, BAR = 18, QUEUE = 11;
/** The width of the column of names. */
const NAMES = 168;
const NARROWEST = 50;

/** @typedef {{top: number, height: number, title: string, lane: number | null}} Row A heading has no lane. */

/** The address holds all of it. */
const view = {
  from: data.from,
  to: data.to,
  top: 0,
  selected: /** @type {Message | undefined} */ (undefined),
  search: new Search(""),
  isExplaining: true,
  /** With none, the page follows the system. */
  theme: /** @type {"light" | "dark" | null} */ (null),
};

/** What follows from `view` and from the size of the window. */
const layout = {
  width: 0,
  height: 0,
  hops: /** @type {Message[]} */ ([]),
  rows: /** @type {Row[]} */ ([]),
  rowOf: /** @type {Map<number, Row>} */ (new Map()),
  rowsHeight: 0,
};

/** @param {number} value @param {number} low @param {number} high */
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const nanosPerPixel = () => (view.to - view.from) / Math.max(layout.width - NAMES, 1);
/** @param {number} time */
const xOf = time => NAMES + (time - view.from) / nanosPerPixel();
/** @param {number} x */
const timeAt = x => view.from + (x - NAMES) * nanosPerPixel();
/** @param {Row} row */
const yOf = row => AXIS + row.top - view.top;
/** @param {number} y */
const rowIndexAt = y => bisect(0, layout.rows.length, i => yOf(layout.rows[i]) + layout.rows[i].height > y);
/** @param {Message[]} hops */
const lanesOf = hops => hops.flatMap(hop => (hop.sender === null ? [hop.lane] : [hop.sender, hop.lane]));

/** A search hides the threads that do not fit, unless the selected message passes through them. */
function arrangeRows() {
  layout.hops = view.selected ? hopsOf(view.selected) : [];
  const { search } = view, passed = new Set(lanesOf(layout.hops));
  /** @type {Row[]} */
  const rows = [];
  let top = 0;
  for (const { title, members } of groups) {
    const shown = members.filter(i => !search.isActive || lanes[i].isProcessor || search.lanes.has(i) || passed.has(i));
    for (const lane of shown.length > 0 ? [null, ...shown] : []) {
      const height = lane === null ? HEADING : lanes[lane].isProcessor ? PROCESSOR_ROW : ROW;
      rows.push({ top, height, lane, title: lane === null ? title : lanes[lane].name });
      top += height;
    }
  }
  layout.rows = rows;
  layout.rowOf = new Map(rows.flatMap(row => (row.lane === null ? [] : [[row.lane, row]])));
  layout.rowsHeight = top;
}

function keepViewInBounds() {
  const margin = Math.max(data.to - data.from, NARROWEST) / 50;
  const [earliest, latest] = [data.from - margin, data.to + margin];
  const length = clamp(view.to - view.from, NARROWEST, latest - earliest);
  view.from = clamp(view.from, earliest, latest - length);
  view.to = view.from + length;
  view.top = Math.round(clamp(view.top, 0, AXIS + layout.rowsHeight - layout.height));
}

/** @param {Lane} lane Marks closer than this could not be told apart. */
function showsDeadlines(lane) {
  return lane.deadlines.count(view.from, view.to) <= (layout.width - NAMES) / 8;
}
