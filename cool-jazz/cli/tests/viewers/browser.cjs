// Usage: node browser.cjs PAGE SCENE...
// Plays scenes of `timeline_scenes.cjs` in the chromium on PATH, each in a new tab.
// It prints what they return as JSON, and fails if one fails or the page loads anything or throws.

const assert = require("node:assert/strict");
const fs = require("node:fs"), path = require("node:path"), { pathToFileURL } = require("node:url");
const { chromium } = require("playwright-core");
const scenes = require("./timeline_scenes.cjs");

/** Notes the texts and rectangles of each frame that the page draws, and how long it took. */
function watchFrames() {
  const ask = requestAnimationFrame, context = CanvasRenderingContext2D.prototype, { fillRect, fillText } = context;
  let rectangles = 0, texts = [];
  window.drawn = [];
  context.fillRect = function (...place) {
    rectangles++;
    fillRect.apply(this, place);
  };
  context.fillText = function (text, x, y) {
    texts.push({ text, x, y });
    fillText.call(this, text, x, y);
  };
  window.requestAnimationFrame = paint => ask(() => {
    const start = performance.now();
    [rectangles, texts] = [0, []];
    paint();
    if (rectangles === 0) return;
    // Reading a pixel makes the browser carry out the drawing.
    ctx.getImageData(0, 0, 1, 1);
    drawn.push({ rectangles, texts, ms: performance.now() - start, length: view.to - view.from });
  });
}

/** A tab, and what a person can do and see in it. Times are in milliseconds. */
class Tab {
  static async open(browser, url, faults, options = {}) {
    const page = await browser.newPage({ viewport: { width: 1280, height: 720 }, ...options });
    page.setDefaultTimeout(120_000);
    page.on("pageerror", error => faults.push(String(error)));
    page.on("console", message => message.type() === "error" && faults.push(message.text()));
    page.on("dialog", dialog => faults.push("a dialog") && dialog.dismiss());
    page.on("request", request => request.url().split("#")[0] === url.split("#")[0] || faults.push(request.url()));
    await page.addInitScript(watchFrames);
    await page.goto(url);
    const tab = Object.assign(new Tab(), { page, another: (url, options) => Tab.open(browser, url, faults, options) });
    await tab.settle();
    return tab;
  }

  /** One frame brings scroll and resize events, and the next draws their effect. */
  async settle() {
    for (let i = 0; i < 2; i++) await this.page.evaluate(() => new Promise(done => requestAnimationFrame(() => setTimeout(done))));
  }

  async press(...keys) {
    for (const key of keys) await this.page.keyboard.press(key);
    await this.settle();
  }

  async look(from, to) {
    await this.page.evaluate(([from, to]) => show(from * 1e6, to * 1e6), [from, to]);
    await this.settle();
  }

  /** The texts in the last frame, below the axis. */
  texts() {
    return this.page.evaluate(() => drawn.at(-1).texts.filter(it => it.y > AXIS && it.y < layout.height));
  }

  async names() {
    return (await this.texts()).filter(it => it.x === 12 && !it.text.startsWith("queue")).map(it => it.text);
  }

  /** The point at `time` in the lane whose name begins with `name`, so far below the middle of its bars. */
  async place(name, time, below = 0) {
    const title = (await this.texts()).find(it => it.x === 12 && it.text.startsWith(name));
    assert(title, `${name} is not in view`);
    const box = await this.page.locator("canvas").boundingBox();
    return [await this.page.evaluate(time => xOf(time * 1e6), time), box.y + title.y + below];
  }

  async hover(...place) {
    await this.page.mouse.move(...await this.place(...place));
    return await this.page.isVisible("#tip") ? this.page.textContent("#tip") : "";
  }

  async click(...place) {
    await this.page.mouse.click(...await this.place(...place));
    await this.settle();
  }

  /** The colour on the canvas at a place, as the name that the theme has for it. */
  async colourAt(...place) {
    return this.page.evaluate(([x, y]) => {
      const pixel = ctx.getImageData(x, y - canvas.getBoundingClientRect().y, 1, 1).data;
      const hex = `#${[...pixel.slice(0, 3)].map(it => it.toString(16).padStart(2, "0")).join("")}`;
      return ["paper", "queue", "faint", "miss"].find(name => colour(name) === hex) ?? hex;
    }, await this.place(...place));
  }

  text(selector) {
    return this.page.innerText(selector);
  }

  /** Once the page has written it. */
  async address() {
    await this.page.evaluate(() => new Promise(done => setTimeout(done, ADDRESS_DELAY_MS)));
    return this.page.evaluate(() => location.href);
  }
}

async function main([file, ...names]) {
  const executablePath = process.env.PATH.split(path.delimiter).map(it => path.join(it, "chromium")).find(fs.existsSync);
  const args = ["--disable-gpu", "--disable-quic", "--disable-smooth-scrolling"];
  const browser = await chromium.launch({ executablePath, args, ignoreDefaultArgs: ["--hide-scrollbars"] });
  try {
    const seen = {}, faults = [];
    for (const name of names) {
      const tab = await Tab.open(browser, pathToFileURL(file).href, faults);
      seen[name] = await scenes[name](tab);
      assert.deepEqual(faults, [], name);
      await tab.page.close();
    }
    console.log(JSON.stringify(seen));
  } finally {
    await browser.close();
  }
}

main(process.argv.slice(2));
