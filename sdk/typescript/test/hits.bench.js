// Prints the nanoseconds of a cache hit and of an awaited Map.get, each the best of some alternating rounds.

import { connect } from "@tidemark-db/client";

const db = await connect({ servers: [process.argv[2]] });
const keys = Array.from({ length: 1000 }, (_, i) => `bench/${i}`);
const map = new Map(keys.map((key) => [key, new Uint8Array(1024)]));
await db.update((tx) => {
  for (const [key, value] of map) tx.put(key, value);
});
await db.sync();

const calls = 50_000;
async function hits() {
  let bytes = 0;
  for (let i = 0; i < calls; i++) bytes += (await db.load(keys[i % keys.length])).size;
  return bytes;
}
async function gets() {
  let bytes = 0;
  for (let i = 0; i < calls; i++) bytes += (await map.get(keys[i % keys.length])).length;
  return bytes;
}

const best = [Infinity, Infinity];
for (let round = 0; round < 60; round++) {
  for (const [i, run] of [hits, gets].entries()) {
    const began = performance.now();
    if ((await run()) !== calls * 1024) throw new Error("wrong values");
    best[i] = Math.min(best[i], ((performance.now() - began) * 1e6) / calls);
  }
}
console.log(best.join(" "));
await db.close();
