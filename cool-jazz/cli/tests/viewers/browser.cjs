// Usage: node browser.cjs PAGE
// Uses a timeline as a person would, in the chromium on PATH, and prints what it saw as JSON.

const fs = require("node:fs"), path = require("node:path"), { pathToFileURL } = require("node:url");
const { chromium } = require("playwright-core");

const nextFrame = page => page.evaluate(() => new Promise(done => requestAnimationFrame(() => setTimeout(done))));

/** Times each frame that the page asks for, and counts its rectangles. */
function watchFrames() {
  const [ask, fill] = [requestAnimationFrame, CanvasRenderingContext2D.prototype.fillRect];
  let rectangles = 0;
  window.drawn = [];
  CanvasRenderingContext2D.prototype.fillRect = function (...place) {
    rectangles++;
    fill.apply(this, place);
  };
  window.requestAnimationFrame = paint => ask(() => {
    const start = performance.now();
    rectangles = 0;
    paint();
    if (rectangles === 0) return;
    // Reading a pixel makes the browser carry out the drawing.
    document.querySelector("canvas").getContext("2d").getImageData(0, 0, 1, 1);
    drawn.push({ rectangles, ms: performance.now() - start, length: view.to - view.from });
  });
}

function countPixels() {
  const { data } = ctx.getImageData(NAMES, AXIS, canvas.width - NAMES, canvas.height - AXIS), counts = {};
  const names = { "215,25,28": "miss", "147,51,234": "inherits", "227,119,176": "waiting", "242,176,54": "ready", "31,41,51": "arrow" };
  for (let i = 0; i < data.length; i += 4) {
    const name = names[`${data[i]},${data[i + 1]},${data[i + 2]}`];
    if (name) counts[name] = (counts[name] ?? 0) + 1;
  }
  return counts;
}

async function use(page, file) {
  const faults = [], url = pathToFileURL(file).href, start = Date.now();
  page.on("pageerror", error => faults.push(String(error)));
  page.on("console", message => message.type() === "error" && faults.push(message.text()));
  page.on("dialog", dialog => faults.push("a dialog") && dialog.dismiss());
  page.on("request", request => request.url() === url || faults.push(request.url()));
  await page.addInitScript(watchFrames);
  await page.goto(url);
  await nextFrame(page);
  const load_ms = Date.now() - start, box = await page.locator("canvas").boundingBox();

  for (let step = 0; step < 40; step++) {
    await page.mouse.move(600, box.y + 100);
    await page.mouse.wheel(0, -160);
    await nextFrame(page);
    await page.mouse.down();
    await page.mouse.move(560, box.y + 100);
    await page.mouse.up();
    await nextFrame(page);
  }

  await page.getByText("Explain the worst").click();
  await nextFrame(page);
  const [why, pixels, tips] = [await page.innerText("#why"), await page.evaluate(countPixels), new Set()];
  for (let lane = 0; lane < 5; lane++) {
    for (let x = 200; x < 1200; x += 80) {
      await page.mouse.move(x, box.y + 44 + 34 * lane);
      if (await page.isVisible("#tip")) tips.add(await page.textContent("#tip"));
    }
  }

  const frames = await page.evaluate(() => drawn), all = key => frames.map(it => Math.round(it[key])).sort((a, b) => a - b);
  return {
    faults, why, pixels, load_ms,
    tips: [...tips].join("\n\n"),
    images: await page.locator("img").count(),
    narrowest: all("length")[0],
    widest: all("length").at(-1),
    rectangles: all("rectangles").at(-1),
    frame_ms: { median: all("ms")[frames.length >> 1], most: all("ms").at(-1) },
  };
}

async function main() {
  const executablePath = process.env.PATH.split(path.delimiter).map(it => path.join(it, "chromium")).find(fs.existsSync);
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  try {
    const page = await browser.newPage({ viewport: { width: 1280, height: 720 } });
    page.setDefaultTimeout(120_000);
    console.log(JSON.stringify(await use(page, process.argv[2])));
  } finally {
    await browser.close();
  }
}

main();
