// @ts-check
// Connects the pointer, the keys and the buttons, and starts the page.

const searchBox = /** @type {HTMLInputElement} */ ($("search"));
const keysDialog = /** @type {HTMLDialogElement} */ ($("keys"));

/** @type {[shown: string, purpose: string, actions: Record<string, () => void>][]} */
const KEYS = [
  ["n  p", "Select the next or previous miss", { n: () => stepThrough(view.search.misses, 1), p: () => stepThrough(view.search.misses, -1) }],
  ["w", "Explain the worst miss", { w: explainWorst }],
  ["e", "Show or hide the explanation", { e: () => view.selected && change({ isExplaining: !view.isExplaining }) }],
  ["/", "Search threads and labels", { "/": () => (searchBox.focus(), searchBox.select()) }],
  ["Enter  Shift+Enter", "While searching, select the next or previous message found", {}],
  ["Esc", "Clear the selection, and then the search", { Escape: () => (view.selected ? select(undefined) : searchFor("")) }],
  ["+  -", "Zoom in or out", { "+": () => zoom(0.5), "=": () => zoom(0.5), "-": () => zoom(2) }],
  ["0", "Show all the time", { 0: () => show(-Infinity, Infinity) }],
  ["←  →", "Move in time", { ArrowLeft: () => move(-100), ArrowRight: () => move(100) }],
  ["↑  ↓", "Scroll by a lane", { ArrowUp: () => move(0, -ROW), ArrowDown: () => move(0, ROW) }],
  ["PgUp  PgDn", "Scroll by a screen", { PageUp: () => move(0, AXIS + ROW - layout.height), PageDown: () => move(0, layout.height - AXIS - ROW) }],
  ["Home  End", "Scroll to the first or last lane", { Home: () => move(0, -Infinity), End: () => move(0, Infinity) }],
  ["t", "Switch between light and dark", { t: () => change({ theme: isDark() ? "light" : "dark" }) }],
  ["?", "Show these keys", { "?": () => keysDialog.showModal() }],
];
const actions = new Map(KEYS.flatMap(([, , actions]) => Object.entries(actions)));

connectPointer();
connectKeys();
fillInText();
restore();
onhashchange = restore;
systemIsDark.onchange = rearrange;
new ResizeObserver(resize).observe(scroller);

function restore() {
  readAddress();
  searchBox.value = view.search.text;
  rearrange();
}

/** @param {string} text */
function searchFor(text) {
  if (text === view.search.text) return;
  if (searchBox.value !== text) searchBox.value = text;
  change({ search: new Search(text), top: 0 });
}

function connectPointer() {
  /** @type {{x: number, y: number, distance: number} | null} */
  let drag = null;
  scroller.onscroll = () => {
    if (Math.abs(scroller.scrollTop - view.top) >= 1) move(0, scroller.scrollTop - view.top);
  };
  canvas.addEventListener("wheel", event => {
    // Over the names, the browser scrolls.
    if (event.offsetX < NAMES && !event.shiftKey) return;
    event.preventDefault();
    const [across, along] = [event.deltaX, event.deltaY].map(it => it * (event.deltaMode ? 30 : 1));
    if (event.shiftKey) move(0, along || across);
    else if (Math.abs(across) > Math.abs(along)) move(across);
    else zoom(Math.exp(along / 400), event.offsetX);
  }, { passive: false });
  canvas.onpointerdown = event => {
    if (event.button !== 0) return;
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
    if (drag && drag.distance < 4) {
      // Another click on the same place takes the next of the messages there.
      const { found } = inspect(event);
      select(found[(found.findIndex(it => it === view.selected) + 1) % found.length]);
    }
    drag = null;
  };
  canvas.onpointercancel = () => (drag = null);
  canvas.onpointerleave = () => ($("tip").hidden = true);
}

function connectKeys() {
  onkeydown = event => {
    const action = actions.get(event.key), hasModifier = event.ctrlKey || event.metaKey || event.altKey;
    if (!action || hasModifier || event.target === searchBox || keysDialog.open) return;
    event.preventDefault();
    action();
  };
  searchBox.oninput = () => searchFor(searchBox.value);
  searchBox.onkeydown = event => {
    const hasMessages = view.search.labelled.items.length > 0;
    if (event.isComposing) return;
    if (event.key === "Enter" && hasMessages) stepThrough(view.search.labelled, event.shiftKey ? -1 : 1);
    else if (event.key === "Enter" || event.key === "Escape") {
      // Some browsers would empty the box.
      event.preventDefault();
      searchBox.blur();
    }
  };
  for (const button of document.querySelectorAll("button")) {
    const { key } = button.dataset;
    if (!key) continue;
    button.title = `Key: ${key}`;
    button.onclick = actions.get(key) ?? null;
  }
}

function fillInText() {
  /** @param {string} tag @param {string} textContent */
  const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
  document.title = $("title").textContent = data.title;
  $("about").textContent = `${data.about} ${misses.items.length} missed.`;
  $("worst").toggleAttribute("disabled", data.worst === null);
  $("key-list").append(...KEYS.flatMap(([shown, purpose]) => [element("dt", shown), element("dd", purpose)]));
  for (const name of ["running", ...Object.keys(STYLES), "queue", "miss"]) {
    const entry = element("span", name === "stall" ? "off the CPU" : name), swatch = element("i", "");
    swatch.style.background = `var(--${name})`;
    entry.prepend(swatch);
    $("hint").before(entry);
  }
  $("hint").before(element("span", "▾ deadline"));
}
