// @ts-check
// Keeps the view in the page's address, for a reload or a link.

/** Browsers refuse an address that changes too often. */
const ADDRESS_DELAY_MS = 150;
let addressTimer = 0;

function saveAddressSoon() {
  clearTimeout(addressTimer);
  addressTimer = setTimeout(saveAddress, ADDRESS_DELAY_MS);
}

function saveAddress() {
  const fields = new URLSearchParams({ from: String(Math.round(view.from)), to: String(Math.round(view.to)) });
  if (view.top > 0) fields.set("top", String(view.top));
  if (view.selected) fields.set("message", String(view.selected.id));
  if (view.search.text) fields.set("search", view.search.text);
  if (!view.isExplaining) fields.set("explain", "no");
  if (view.theme) fields.set("theme", view.theme);
  history.replaceState(null, "", `#${fields}`);
}

/** What is missing or makes no sense takes its default. */
function readAddress() {
  const fields = new URLSearchParams(location.hash.slice(1)), theme = fields.get("theme");
  /** @param {string} name */
  const number = name => (/^-?\d{1,19}$/.test(fields.get(name) ?? "") ? Number(fields.get(name)) : null);
  view.from = number("from") ?? -Infinity;
  view.to = number("to") ?? Infinity;
  view.top = number("top") ?? 0;
  view.selected = messages.get(number("message") ?? -1);
  view.search = new Search(fields.get("search") ?? "");
  view.isExplaining = fields.get("explain") !== "no";
  view.theme = theme === "light" || theme === "dark" ? theme : null;
}
