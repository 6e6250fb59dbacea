// @ts-check
// Things in order of time, in shapes that let a frame's cost depend on its pixels, not on the events.

/**
 * The first index in `low..high` that passes `test`, which all later ones pass too.
 * @param {number} low @param {number} high @param {(index: number) => boolean} test
 */
function bisect(low, high, test) {
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (test(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** Spans without overlap. */
class Track {
  /** @param {number[]} numbers Six a span, as `data.rs` writes them. */
  constructor(numbers) {
    this.numbers = numbers;
    this.length = numbers.length / 6;
    this.from = new Float64Array(this.length);
    this.to = new Float64Array(this.length);
    /** The running time before each span. */
    this.busy = new Float64Array(this.length + 1);
    for (let i = 0, time = 0; i < this.length; i++) {
      this.from[i] = time += numbers[6 * i];
      this.to[i] = time += numbers[6 * i + 1];
      this.busy[i + 1] = this.busy[i] + (this.style(i) === "running" ? numbers[6 * i + 1] : 0);
    }
  }

  /** @param {number} i */
  style(i) { return texts[this.numbers[6 * i + 2]]; }
  /** @param {number} i */
  thread(i) { return texts[this.numbers[6 * i + 3]]; }
  /** @param {number} i */
  details(i) { return texts[this.numbers[6 * i + 4]]; }
  /** @param {number} i */
  message(i) { return messages.get(this.numbers[6 * i + 5] - 1); }

  /** @param {number} time */
  firstEndingFrom(time, low = 0) {
    return bisect(low, this.length, i => this.to[i] >= time);
  }

  /**
   * The span at `time`, or else the nearest within `slack`, or else -1.
   * @param {number} time @param {number} slack
   */
  near(time, slack) {
    const next = this.firstEndingFrom(time);
    const after = next < this.length ? this.from[next] - time : Infinity;
    const before = next > 0 ? time - this.to[next - 1] : Infinity;
    return Math.min(before, after) > slack ? -1 : after <= before ? next : next - 1;
  }
}

/** Messages in the order of one of their times. */
class Index {
  /** @param {Message[]} all @param {"sent" | "deadline" | "end"} key */
  constructor(all, key) {
    this.items = all.filter(it => it[key] !== null).sort((a, b) => Number(a[key]) - Number(b[key]));
    this.times = Float64Array.from(this.items, it => Number(it[key]));
  }

  /** @param {number} time */
  firstFrom(time) { return bisect(0, this.times.length, i => this.times[i] >= time); }
  /** @param {number} time */
  firstAfter(time) { return bisect(0, this.times.length, i => this.times[i] > time); }
  /** @param {number} from @param {number} to */
  count(from, to) { return this.firstAfter(to) - this.firstFrom(from); }
  /** @param {number} from @param {number} to */
  between(from, to) { return this.items.slice(this.firstFrom(from), this.firstAfter(to)); }
}

/** How many messages wait in a mailbox, over time. */
class Queue {
  /** @param {number[][]} waits When each began and ended. */
  constructor(waits) {
    const lasting = waits.filter(([from, to]) => from < to);
    const [starts, ends] = [0, 1].map(side => Float64Array.from(lasting, it => it[side]).sort());
    const depths = [0];
    /** When the depth changes. */
    this.times = [-Infinity];
    for (let started = 0, ended = 0; ended < ends.length; ) {
      const time = Math.min(starts[started] ?? Infinity, ends[ended]);
      while (starts[started] === time) started++;
      while (ends[ended] === time) ended++;
      this.times.push(time);
      depths.push(started - ended);
    }
    /** A binary tree of greatest depths, with the depths themselves as its second half. */
    this.tree = new Uint32Array(2 * depths.length);
    this.tree.set(depths, depths.length);
    for (let i = depths.length - 1; i > 0; i--) this.tree[i] = Math.max(this.tree[2 * i], this.tree[2 * i + 1]);
  }

  /** @param {number} from @param {number} to */
  peak(from, to) {
    const { times, tree } = this;
    const [first, end] = [from, to].map(time => times.length + bisect(0, times.length, i => times[i] > time));
    let peak = 0;
    for (let low = first - 1, high = end; low < high; low >>= 1, high >>= 1) {
      if (low & 1) peak = Math.max(peak, tree[low++]);
      if (high & 1) peak = Math.max(peak, tree[--high]);
    }
    return peak;
  }
}
