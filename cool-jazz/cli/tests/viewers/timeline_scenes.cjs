// What a person does with a timeline, and must then see. `timeline.rs` makes the traces.

const { deepEqual, doesNotMatch, equal, match, notDeepEqual, ok } = require("node:assert/strict");

/** How far above the middle of a lane's bars its deadlines are, and how far below its queue is. */
const DEADLINES = -15, QUEUE = 22;

/** Zooms in while dragging, goes to the worst miss, and hovers all over it. */
exports.tour = async tab => {
  const { page } = tab, box = await page.locator("canvas").boundingBox();
  for (let step = 0; step < 40; step++) {
    await page.mouse.move(600, box.y + 100);
    await page.mouse.wheel(0, -160);
    await tab.settle();
    await page.mouse.down();
    await page.mouse.move(560, box.y + 100);
    await page.mouse.up();
  }
  await page.getByRole("button", { name: "Worst miss" }).click();
  await tab.settle();
  const tips = new Set();
  for (const { y } of (await tab.texts()).filter(it => it.x === 12).slice(0, 12)) {
    for (let x = 200; x < 780; x += 40) {
      await page.mouse.move(x, box.y + y);
      if (await page.isVisible("#tip")) tips.add(await page.textContent("#tip"));
    }
  }
  const pixels = await page.evaluate(() => {
    const { data } = ctx.getImageData(NAMES, AXIS, canvas.width - NAMES, canvas.height - AXIS), counts = {};
    const names = { "215,25,28": "miss", "147,51,234": "inherits", "227,119,176": "waiting", "242,176,54": "ready", "31,41,51": "arrow" };
    for (let i = 0; i < data.length; i += 4) {
      const name = names[`${data[i]},${data[i + 1]},${data[i + 2]}`];
      if (name) counts[name] = (counts[name] ?? 0) + 1;
    }
    return counts;
  });
  const frames = await page.evaluate(() => drawn), all = key => frames.map(it => Math.round(it[key])).sort((a, b) => a - b);
  return {
    pixels,
    why: await tab.text("#why"),
    tips: [...tips].join("\n\n"),
    images: await page.locator("img").count(),
    narrowest: all("length")[0],
    widest: all("length").at(-1),
    rectangles: all("rectangles").at(-1),
    frame_ms: { median: all("ms")[frames.length >> 1], most: all("ms").at(-1) },
  };
};

exports.groups = async tab => {
  deepEqual((await tab.names()).slice(4, 13), [
    "processor 3",
    "Pipeline 1: camera 0 → show 0", "camera 0", "decode 0", "show 0",
    "Pipeline 2: camera 1 → show 1", "camera 1", "decode 1", "show 1",
  ]);
  await tab.press("End");
  equal((await tab.names()).at(-3), "Other threads");
};

exports.search = async tab => {
  const threads = async () => (await tab.names()).filter(it => !/^(Pipeline|processor)/i.test(it));
  await tab.press("/", ..."DECODE 17");
  deepEqual(await threads(), ["decode 17"]);
  equal(await tab.text("#found"), "Found 1 thread and 0 messages, with 0 misses");
  await tab.page.fill("#search", "frame 52");
  await tab.press("Enter");
  deepEqual(await threads(), ["camera 12", "decode 12", "show 12"]);
  equal(await tab.text("#found"), "Found 0 threads and 3 messages, with 1 miss");
  match(await tab.text("#why"), /"frame 52"/);
  await tab.page.fill("#search", "show 2");
  await tab.press("Escape", "0", "n");
  match(await tab.text("#selection"), /"frame 2" at "show 2"/);
  deepEqual((await threads()).slice(0, 4), ["camera 2", "decode 2", "show 2", "show 20"]);
  await tab.press("n");
  match(await tab.text("#selection"), /"frame 22" at "show 22"/);
  await tab.press("Escape", "Escape");
  deepEqual([(await threads())[0], await tab.page.inputValue("#search")], ["camera 0", ""]);
};

exports.queues = async tab => {
  await tab.press("End");
  await tab.look(818, 828);
  ok((await tab.texts()).some(it => it.text === "queue up to 2"));
  match(await tab.hover("burst", 821), /\n2 messages in the mailbox/);
  const colours = [];
  for (const time of [819.5, 821.5, 824.5]) colours.push(await tab.colourAt("burst", time, QUEUE));
  deepEqual(colours, ["paper", "queue", "paper"]);
};

exports.explanations = async tab => {
  await tab.press("w");
  match(await tab.text("#selection"), /^Miss 8 of 11, the worst: message "frame 72" at "show 32".* 9 ms late/);
  match(await tab.text("#why"), /"frame 72"/);
  await tab.page.evaluate(() => $("why").style.paddingBottom = "200vh");
  await tab.page.evaluate(() => $("panel").scrollTop = 300);
  await tab.press("p");
  match(await tab.text("#selection"), /^Miss 7 of 11: message "frame 62"/);
  match(await tab.text("#why"), /"frame 62"/);
  doesNotMatch(await tab.text("#why"), /"frame 72"/);
  const panel = await tab.page.locator("#panel").boundingBox(), lines = tab.page.locator("#why div");
  for (const line of [lines.first(), lines.filter({ hasText: /remedy/i }).first()]) {
    const { y, height } = await line.boundingBox();
    ok(y >= panel.y && y + height <= panel.y + panel.height, "it lies below the fold");
  }
  await tab.press("e", "n");
  ok(await tab.page.isHidden("#panel"));
};

exports.ties = async tab => {
  await tab.press("w");
  for (const [label, late] of [["first", 3], ["second", 2], ["third", 1]]) {
    await tab.press("n");
    const tip = await tab.hover("burst", 824);
    match(tip, new RegExp(`\nmessage "${label}", due.*\n.* ${late} ms late\n2 more misses here`));
    ok((await tab.texts()).some(it => it.text === "×3"));
  }
  await tab.click("burst", 824);
  match(await tab.text("#selection"), /"first"/);
  await tab.click("burst", 824);
  match(await tab.text("#selection"), /"second"/);
};

exports.following = async tab => {
  await tab.page.evaluate(() => scroller.scrollTop = layout.rowOf.get(lanes.findIndex(it => it.name === "decode 20")).top);
  await tab.settle();
  await tab.look(902.5, 903.5);
  ok(!(await tab.names()).includes("camera 20"));
  await tab.click("decode 20", 903);
  deepEqual((await tab.text("#why")).match(/(?<=At ").*(?=":)/g), ["camera 20", "decode 20", "show 20"]);
  match(await tab.hover("camera 20", 900.1), /^camera 20\nrunning/);
  match(await tab.hover("show 20", 905.9), /^show 20\nrunning/);
};

exports.ellipses = async tab => {
  await tab.press("w", "e");
  const seen = new Set();
  for (let length = 100; length < 400; length += 12) {
    await tab.look(700, 700 + length / 1.5);
    const { y } = (await tab.texts()).find(it => it.text === "show 32");
    (await tab.texts()).filter(it => it.x > 12 && Math.abs(it.y - y) < 3).forEach(it => seen.add(it.text));
  }
  ok(seen.delete("frame 72") && seen.size > 0 && [...seen].every(it => it.endsWith("…")), [...seen].join());
  await tab.press("End");
  match((await tab.names()).find(it => it.startsWith("burst")), /…$/);
  match(await tab.hover("burst", await tab.page.evaluate(() => timeAt(20) / 1e6)), /its column$/);
};

exports.scrollBar = async tab => {
  const { page } = tab, { x, y, width, height } = await page.locator("#scroller").boundingBox();
  await page.mouse.move(x + width - 7, y + 40);
  await page.mouse.down();
  await page.mouse.move(x + width - 7, y + height - 2, { steps: 5 });
  await page.mouse.up();
  await page.waitForFunction(() => drawn.at(-1).texts.some(it => it.text === "ticker"), null, { timeout: 30_000 });
  await page.mouse.move(50, y + 200);
  await page.mouse.wheel(0, -10_000);
  await page.waitForFunction(() => drawn.at(-1).texts.some(it => it.text === "Processors"), null, { timeout: 30_000 });
};

/** The lane "ticker", which is out of view, has a thousand. */
exports.deadlines = async tab => {
  equal(await tab.colourAt("show 1", 418, DEADLINES), "faint");
  match(await tab.hover("show 1", 418, DEADLINES), /^deadline at "show 1"\nmessage "frame 41", .*due at 418 ms/);
  await tab.click("show 1", 418, DEADLINES);
  match(await tab.text("#selection"), /"frame 41"/);
};

exports.keys = async tab => {
  const place = () => tab.page.evaluate(() => [Math.round(view.from / 1e3), Math.round(view.to / 1e3), scroller.scrollTop]);
  await tab.look(400, 500);
  const start = await place();
  for (const [key, back] of [["+", "-"], ["ArrowRight", "ArrowLeft"], ["ArrowDown", "ArrowUp"], ["PageDown", "PageUp"], ["End", "Home"]]) {
    await tab.press(key);
    notDeepEqual(await place(), start, key);
    await tab.press(back);
    deepEqual(await place(), start, back);
  }
  await tab.press("?");
  ok(await tab.page.getByText("Select the next or previous miss").isVisible());
  await tab.press("Escape");
  ok(await tab.page.isHidden("#keys"));
};

exports.themes = async tab => {
  const shades = () => tab.page.evaluate(() => {
    const reds = [ctx.getImageData(1, 1, 1, 1).data[0], getComputedStyle(document.documentElement).backgroundColor.match(/\d+/)[0]];
    return reds.map(it => (it < 128 ? "dark" : "light")).join();
  });
  equal(await shades(), "light,light");
  await tab.page.emulateMedia({ colorScheme: "dark" });
  await tab.settle();
  equal(await shades(), "dark,dark");
  await tab.page.click("#theme");
  await tab.settle();
  equal(await shades(), "light,light");
};

exports.address = async tab => {
  const whole = async tab => ({
    texts: await tab.texts().then(all => all.map(({ text, x, y }) => [text, Math.round(x), y])),
    page: await tab.text("body"),
    search: await tab.page.inputValue("#search"),
    rest: await tab.page.evaluate(() => [scroller.scrollTop, document.documentElement.dataset.theme]),
  });
  const start = await whole(tab), first = await tab.address();
  await tab.press("/", ..."frame ", "Escape", "t", "w", "p", "-", "ArrowDown");
  for (const isExplaining of [true, false]) {
    const colleague = await tab.another(await tab.address());
    deepEqual(await whole(colleague), await whole(tab));
    equal(await colleague.page.isVisible("#panel"), isExplaining);
    await tab.press("e");
  }
  for (const address of [first, first.replace(/#.*/, "#from=x&top=-5&message=1e9&theme=%")]) {
    await tab.page.goto(address);
    await tab.settle();
    deepEqual(await whole(tab), start);
  }
};

exports.worst = async tab => {
  await tab.press("w");
  return tab.text("#why");
};

exports.first = async tab => {
  await tab.press("n");
  return tab.text("#why");
};
