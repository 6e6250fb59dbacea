// @ts-check
// Finds threads by name and messages by label.

class Search {
  /** @param {string} text Any part of a name or label, in either case. */
  constructor(text) {
    const needle = text.trim().toLowerCase();
    this.text = text;
    this.isActive = needle !== "";
    /** The names and labels that fit. */
    this.texts = new Set(this.isActive ? texts.filter(it => it.toLowerCase().includes(needle)) : []);
    this.named = new Set([...lanes.keys()].filter(i => !lanes[i].isProcessor && this.texts.has(lanes[i].name)));
    this.labelled = new Index(everyMessage.filter(it => this.hasLabelOf(it)), "end");
    /** The lanes with a name or a message that fits. */
    this.lanes = new Set([...this.named, ...this.labelled.items.map(it => it.lane)]);
    this.misses = this.isActive ? new Index(misses.items.filter(it => this.fits(lanes[it.lane].name, it)), "end") : misses;
  }

  /** @param {string} thread @param {Message | undefined} message */
  fits(thread, message) {
    return !this.isActive || this.texts.has(thread) || (message !== undefined && this.hasLabelOf(message));
  }

  /** @param {Message} message */
  hasLabelOf({ label }) {
    return label !== null && this.texts.has(label);
  }
}
