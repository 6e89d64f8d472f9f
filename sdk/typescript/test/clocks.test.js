import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually, open } from "./kit.js";

/** Moves a clock on for good, with no timer having run. */
function skip(clock, ms) {
  const read = clock.now.bind(clock);
  clock.now = () => read() + ms;
}

for (const [name, clocks, ms, options] of [
  ["a sleep past maxStaleness", [Date], 4000, { maxStaleness: 3000 }],
  ["a sleep past two heartbeats", [Date], 25_000, {}],
  ["a freeze past two heartbeats", [Date, performance], 25_000, {}],
]) {
  test(`after ${name}, hits and mirrors are stale until a node is heard anew`, async (t) => {
    const db = await open(t, options);
    await db.put(name, "1");
    const mirror = await db.mirror(name);
    await db.sync();
    let told = true;
    mirror.subscribe(() => {
      told = mirror.stale;
    });
    for (const clock of clocks) skip(clock, ms);
    assert.deepEqual([db.stale, mirror.getSnapshot().stale, (await db.load(name)).stale], [true, true, true]);
    await eventually(() => !told && !db.stale);
  });
}
