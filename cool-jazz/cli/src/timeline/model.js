// @ts-check
// The trace, read from what `data.rs` wrote.
// Users' text reaches the page only through `textContent` and `fillText`.

/**
 * @typedef {object} Data
 * @property {string} title
 * @property {string} about
 * @property {number} from
 * @property {number} to
 * @property {{name: number, is_processor: boolean, phases: number[], donations: number[], stalls: number[]}[]} lanes
 * @property {number[][]} pipelines
 * @property {number[]} gaps
 * @property {(number | null)[]} messages
 * @property {Record<number, number[] | undefined>} saved
 * @property {number | null} worst
 * @property {Record<number, number[] | undefined>} explanations
 * @property {string[]} texts
 */

/**
 * @typedef {object} Message
 * @property {number} id
 * @property {number} lane
 * @property {number | null} sender
 * @property {Message | undefined} parent What its sender was at work on.
 * @property {number} start
 * @property {number | null} sent
 * @property {number | null} taken
 * @property {number} end
 * @property {number | null} deadline
 * @property {boolean} isMissed
 * @property {number | null} priority
 * @property {string | null} label
 * @property {string} endState
 */

/** @param {string} id */
const $ = id => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {Data} */
const data = JSON.parse($("data").textContent);
const texts = data.texts;
$("data").remove();

/** @type {Map<number, Message>} */
const messages = new Map();
for (let i = 0; i < data.messages.length; i += 13) {
  const [id, lane, sender, parent, end, start, sent, taken, deadline, isMissed, priority, label, endState] =
    data.messages.slice(i, i + 13);
  /** @param {number | null} time */
  const back = time => (time === null ? null : Number(end) - time);
  messages.set(Number(id), {
    id: Number(id), lane: Number(lane), sender, priority,
    parent: parent === null ? undefined : messages.get(Number(id) - parent),
    start: Number(back(start)), sent: back(sent), taken: back(taken), end: Number(end), deadline: back(deadline),
    isMissed: isMissed === 1,
    label: label === null ? null : texts[label],
    endState: texts[Number(endState)],
  });
}

const everyMessage = [...messages.values()];
/** @param {Message} message */
const isMissInWindow = message => message.isMissed && message.end <= data.to;
const misses = new Index(everyMessage.filter(isMissInWindow), "end");
const gaps = new Track(data.gaps);

const received = data.lanes.map(() => /** @type {Message[]} */ ([]));
everyMessage.forEach(message => received[message.lane].push(message));
const lanes = data.lanes.map((lane, i) => ({
  name: texts[lane.name],
  isProcessor: lane.is_processor,
  phases: new Track(lane.phases),
  donations: new Track(lane.donations),
  stalls: new Track(lane.stalls),
  misses: new Index(received[i].filter(isMissInWindow), "end"),
  deadlines: new Index(received[i], "deadline"),
  arrivals: new Index(received[i].filter(it => it.sender !== null && it.sender !== i && it.taken !== null), "sent"),
  queue: new Queue(received[i].flatMap(waitsOf)),
}));
/** @typedef {typeof lanes[number]} Lane */

const groups = groupLanes();

/**
 * When it lay in the mailbox. Of one that was sent before the trace began, that is not known.
 * @param {Message} message
 */
function waitsOf({ id, sent, start, taken, end }) {
  const first = sent === null && start === 0 ? [] : [[start, taken ?? end]], saved = data.saved[id];
  return saved ? [...first, saved] : first;
}

/** Every lane, under the headings. */
function groupLanes() {
  const joined = new Set(data.pipelines.flat()), rest = [...lanes.keys()].filter(i => !joined.has(i));
  const pipelines = data.pipelines.map((members, i) => ({
    title: `Pipeline ${i + 1}: ${lanes[members[0]].name} → ${lanes[members[members.length - 1]].name}`,
    members,
  }));
  return [
    { title: "Processors", members: rest.filter(i => lanes[i].isProcessor) },
    ...pipelines,
    { title: joined.size > 0 ? "Other threads" : "Threads", members: rest.filter(i => !lanes[i].isProcessor) },
  ];
}
