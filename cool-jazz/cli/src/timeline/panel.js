// @ts-check
// Says what is selected and found, and explains it.

function updatePanel() {
  const { search, selected, isExplaining } = view, last = layout.hops.at(-1);
  $("selection").textContent = $("selection").title = last ? summarise(last) : "Nothing is selected.";
  const counts = [plural(search.named.size, "thread"), plural(search.labelled.items.length, "message")];
  $("found").textContent = search.isActive ? `Found ${counts.join(" and ")}, with ${plural(search.misses.items.length, "miss")}` : "";
  for (const id of ["previous", "next"]) $(id).toggleAttribute("disabled", search.misses.items.length === 0);
  $("explain").toggleAttribute("disabled", !selected);
  $("explain").setAttribute("aria-pressed", String(isExplaining && selected !== undefined));
  $("panel").hidden = !(isExplaining && selected);
  $("why").replaceChildren(...(last ? explain(last) : []).map(lineElement));
  $("panel").scrollTop = 0;
}

/** @param {Message} message */
function summarise(message) {
  const place = misses.items.indexOf(message);
  const which = place < 0 ? "Selected" : `Miss ${place + 1} of ${misses.items.length}${message.id === data.worst ? ", the worst" : ""}`;
  return `${which}: ${nameOf(message)} at "${lanes[message.lane].name}", ${courseOf(message)}, at ${time(message.end, 1000)}`;
}

/** @param {Message} message */
function explain(message) {
  const lines = data.explanations[message.id];
  if (lines) return lines.map(line => texts[line]);
  const opening = message.isMissed
    ? ["This page explains only its worst misses. For this one, run:", "", whyCommand(message)]
    : ["This message is not a miss."];
  return [...opening, ...layout.hops.flatMap(hop => ["", `At "${lanes[hop.lane].name}":`, ...describe(hop).map(it => `  ${it}`)])];
}

/** @param {Message} message */
function whyCommand({ end }) {
  const file = data.title.replace(/^-/, "./-");
  // It will be pasted into a shell.
  const quoted = /^[\w./-]+$/.test(file) ? file : `'${file.replaceAll("'", "'\\''")}'`;
  return `jazz why ${quoted} --at ${(end / 1e9).toFixed(9).replace(/\.?0+$/, "")}`;
}

/** @param {string} line If it is an indented one and wraps, it stays indented. */
function lineElement(line) {
  const element = document.createElement("div"), indent = line.startsWith(" ") ? clamp(line.search(/\S/) + 2, 0, 24) : 0;
  element.textContent = line;
  element.style.paddingLeft = `${indent}ch`;
  element.style.textIndent = `-${indent}ch`;
  return element;
}
