// @ts-check
// Shapes and text on the canvas.

const canvas = /** @type {HTMLCanvasElement} */ ($("canvas"));
const ctx = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));

/** @param {string} colour @param {number} x @param {number} y @param {number} width @param {number} height */
function fill(colour, x, y, width, height) {
  ctx.fillStyle = colour;
  ctx.fillRect(x, y, width, height);
}

/**
 * Text that is wider than `room` ends in an ellipsis, so that a part is never taken for the whole.
 * @param {string} colour @param {string} text @param {number} x @param {number} y
 */
function write(colour, text, x, y, room = Infinity) {
  if (ctx.measureText(text).width > room) {
    const letters = [...text];
    /** @param {number} length */
    const cut = length => `${letters.slice(0, length).join("")}…`;
    const length = bisect(1, letters.length, i => ctx.measureText(cut(i)).width > room) - 1;
    if (length === 0) return;
    text = cut(length);
  }
  ctx.fillStyle = colour;
  ctx.fillText(text, x, y);
}

/** @param {string} font @param {() => void} paint */
function inFont(font, paint) {
  const before = ctx.font;
  ctx.font = `${font} system-ui, sans-serif`;
  paint();
  ctx.font = before;
}

/** @param {string} colour @param {number[][]} corners */
function triangle(colour, ...corners) {
  ctx.fillStyle = colour;
  ctx.beginPath();
  corners.forEach(([x, y]) => ctx.lineTo(x, y));
  ctx.fill();
}

/** @param {string} colour @param {number} thickness @param {number[]} tail @param {number[]} head */
function arrow(colour, thickness, [x0, y0], [x1, y1]) {
  const angle = Math.atan2(y1 - y0, x1 - x0), size = 5 + 2 * thickness;
  /** @param {number} turn */
  const barb = turn => [x1 - size * Math.cos(angle + turn), y1 - size * Math.sin(angle + turn)];
  ctx.strokeStyle = colour;
  ctx.lineWidth = thickness;
  ctx.beginPath();
  ctx.moveTo(x0, y0);
  ctx.lineTo(x1, y1);
  ctx.stroke();
  triangle(colour, [x1, y1], barb(0.4), barb(-0.4));
}

/** @param {string} colour @param {number} x @param {number} y @param {number} width @param {number} height */
function outline(colour, x, y, width, height) {
  ctx.strokeStyle = colour;
  ctx.lineWidth = 2;
  ctx.strokeRect(x, y, width, height);
}

/** @param {number} x @param {number} y @param {number} width @param {number} height @param {() => void} paint */
function clipped(x, y, width, height, paint) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(x, y, width, height);
  ctx.clip();
  paint();
  ctx.restore();
}
