// Usage: node perfetto.cjs TRACE QUERY...
// Loads a trace into Perfetto's trace processor, as built for its web interface in the folder
// PERFETTO_UI. Each query gives one JSON text, and this prints the list of them.

const fs = require("node:fs"), path = require("node:path"), vm = require("node:vm");

const folder = process.env.PERFETTO_UI;
const [trace, ...queries] = process.argv.slice(2);

// The fields and methods of trace_processor.proto.
const RPC = { seq: 1, request: 2, fatal: 5, append: 101, query: 103, appended: 201, answer: 203, finalized: 212 };
const APPEND = 1, FINALIZE = 2, QUERY = 3;

const varint = n => (n < 128 ? [n] : [n % 128 + 128, ...varint(Math.floor(n / 128))]);
const number = (field, n) => Buffer.from([...varint(8 * field), ...varint(n)]);
const nested = (field, bytes) => Buffer.concat([Buffer.from([...varint(8 * field + 2), ...varint(bytes.length)]), bytes]);

/** The values of the nested field `wanted`. */
function fields(bytes, wanted) {
  let at = 0;
  const next = () => (bytes[at] < 128 ? bytes[at++] : bytes[at++] - 128 + 128 * next());
  const found = [];
  while (at < bytes.length) {
    const key = next(), type = key % 8;
    const length = type === 2 ? next() : type === 0 ? 0 * next() : type === 1 ? 8 : 4;
    if (key >> 3 === wanted) found.push(bytes.subarray(at, at + length));
    at += length;
  }
  return found;
}

/** What a web worker would have. */
function startEngine() {
  class XMLHttpRequest {
    open(_, name) { this.name = name; }
    send() { this.response = fs.readFileSync(path.join(folder, path.basename(this.name))); }
  }
  const worker = { console, setTimeout, performance, crypto, TextDecoder, URL, XMLHttpRequest, WorkerGlobalScope: {} };
  Object.assign(worker, { self: worker, location: { href: "file:///engine_bundle.js" } });
  vm.runInNewContext(fs.readFileSync(path.join(folder, "engine_bundle.js"), "utf8"), worker);
  return worker;
}

async function main() {
  const worker = startEngine(), Bytes = vm.runInContext("Uint8Array", worker);
  let replies, seq = 0;
  const port = { postMessage: bytes => replies.push(Buffer.from(bytes)) };
  // It sets itself up in promises that are already resolved.
  await new Promise(setImmediate);
  worker.onmessage({ data: port });

  function call(method, result, ...rest) {
    replies = [];
    const request = Buffer.concat([number(RPC.seq, ++seq), number(RPC.request, method), ...rest]);
    port.onmessage({ data: new Bytes(nested(1, request)) });
    const answers = fields(Buffer.concat(replies), 1), results = answers.flatMap(it => fields(it, result));
    const errors = [
      ...answers.flatMap(it => fields(it, RPC.fatal)),
      ...results.flatMap(it => fields(it, method === FINALIZE ? 1 : 2)),
    ];
    if (errors.some(error => error.length > 0)) throw new Error(errors.join());
    return results;
  }

  call(APPEND, RPC.appended, nested(RPC.append, fs.readFileSync(trace)));
  call(FINALIZE, RPC.finalized);
  const answers = queries.map(sql => {
    const results = call(QUERY, RPC.answer, nested(RPC.query, nested(1, Buffer.from(sql))));
    const cells = results.flatMap(result => fields(result, 3)).flatMap(batch => fields(batch, 5));
    return JSON.parse(cells.join("").split("\0")[0] || "null");
  });
  console.log(JSON.stringify(answers));
}

main();
