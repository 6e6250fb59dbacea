// @ts-check
// Light or dark, and the colours that `style.css` gives each.

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
/** @type {Map<string, string>} */
const palette = new Map();
/** @type {Map<string, string>} */
const threadColours = new Map();

const isDark = () => (view.theme === null ? systemIsDark.matches : view.theme === "dark");

function applyTheme() {
  const theme = isDark() ? "dark" : "light", root = document.documentElement;
  if (root.dataset.theme === theme) return;
  root.dataset.theme = theme;
  $("theme").setAttribute("aria-pressed", String(isDark()));
  palette.clear();
  const colours = colour("threads").split(" ");
  const names = groups.slice(1).flatMap(group => group.members.map(i => lanes[i].name));
  [...new Set(names)].forEach((name, i) => threadColours.set(name, colours[i % colours.length]));
}

/** @param {string} name */
function colour(name) {
  const value = palette.get(name) ?? getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  palette.set(name, value);
  return value;
}

/** @param {string} name */
function threadColour(name) {
  return threadColours.get(name) ?? colour("faint");
}
