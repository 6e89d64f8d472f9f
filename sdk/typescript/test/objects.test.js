import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { test } from "node:test";
import { promisify } from "node:util";
import { connect, TidemarkError } from "@tidemark-db/client";
import { all, eventually, open, proxy, stores } from "./kit.js";

test("values and odd keys come back byte for byte", async (t) => {
  const [db, other] = [await open(t), await open(t, { servers: [stores.second], cacheSize: 0 })];
  for (const key of ["odd//a", "/odd", "odd/", "odd a+b%2F?#", "odd/é😀"]) {
    const tid = await db.put(key, `\ufeff${key}`);
    const found = await other.load(key);
    assert.deepEqual([found.tid, found.text(), found.contentType, found.stale], [tid, `\ufeff${key}`, "text/plain; charset=utf-8", false]);
  }
  const bytes = Buffer.from([255, 0, 1]);
  await db.put("odd/bytes", bytes);
  bytes.fill(7);
  (await db.load("odd/bytes")).value.fill(8);
  for (const client of [db, other]) assert.deepEqual((await client.load("odd/bytes")).value, Uint8Array.of(255, 0, 1));
  await db.put("odd/empty", "");
  assert.equal((await other.load("odd/empty")).size, 0);
});

test("bad input is refused with a code", async (t) => {
  const db = await open(t);
  for (const key of ["", "a/../b", "\ud800", "a\n", "é".repeat(513), undefined])
    await assert.rejects(db.load(key), { code: "invalid_key" });
  await assert.rejects(db.put("bad", 1), { code: "invalid_request" });
  await assert.rejects(db.put("bad", "x", { ttl: 1 }), TidemarkError);
  for (const options of [{ servers: [] }, { servers: ["localhost:1"] }, { timeout: 0 }, { cacheSize: -1 }, { maxStaleness: Number.NaN }]) {
    await assert.rejects(connect({ servers: [stores.first], ...options }), { code: "invalid_request" });
  }
  await assert.rejects(db.put("bad", "x", { signal: AbortSignal.abort("enough") }), (reason) => reason === "enough");
  assert.equal(await db.load("bad"), undefined);
});

test("the past stays readable, and history tells who wrote it", async (t) => {
  const db = await open(t);
  const first = await db.put("past", "1", { user: "ada", ifTid: 0 });
  await assert.rejects(db.put("past", "2", { ifTid: 0 }), {
    code: "conflict",
    conflicts: [{ key: "past", expectedTid: 0, currentTid: first }],
  });
  const gone = await db.delete("past");
  await db.delete("absent");
  assert.equal(await db.load("past"), undefined);
  assert.equal((await db.loadBefore("past", gone)).json(), 1);
  assert.equal(await db.loadBefore("past", first), undefined);
  assert.deepEqual(await all(db.history("past"), (e) => [e.tid, e.deleted, e.user]), [
    [gone, true, ""],
    [first, false, "ada"],
  ]);
  assert.deepEqual(await all(db.history("never"), (e) => e), []);
});

test("a listing spans pages of one snapshot, and brings large values", async (t) => {
  const db = await open(t);
  const large = "x".repeat(100_000);
  await db.update((tx) => {
    for (let i = 1000; i < 2100; i++) tx.put(`list/${i}`, i === 2050 ? large : "v");
  });
  const sizes = [];
  for await (const object of db.list({ prefix: "list/", values: true })) {
    if (sizes.push(object.text().length) === 1) await db.update((tx) => tx.deletePrefix("list/2"));
  }
  assert.deepEqual([sizes.length, sizes[1050]], [1100, large.length]);
  assert.deepEqual(await all(db.list({ prefix: "list/", reverse: true, limit: 2 }), (o) => o.key), ["list/1999", "list/1998"]);
});

test("the cache answers without a request, within its size", async (t) => {
  const p = await proxy(t);
  const db = await open(t, { servers: [p.url], cacheSize: 10_000 });
  for (let i = 0; i < 10; i++) await db.put(`lru/${i}`, "x".repeat(2000));
  await db.sync();
  p.requests.length = 0;
  await db.load("lru/9");
  assert.equal(p.requests.length, 0);
  await Promise.all(Array.from({ length: 50 }, () => db.load("lru/0")));
  assert.equal(p.requests.length, 1);
});

test("a burst of calls waits its turn, and an outage fails it all together", { timeout: 30_000 }, async (t) => {
  const p = await proxy(t);
  const impatient = await open(t, { servers: [p.url], timeout: 2000 });
  const burst = (db) => Promise.all(Array.from({ length: 600 }, (_, i) => db.load(`burst/${i}`).catch(({ code }) => code)));
  assert.deepEqual(new Set(await burst(await open(t))), new Set([undefined]));
  p.hung = true;
  assert.deepEqual(new Set(await burst(impatient)), new Set(["unavailable"]));
});

test("concurrent updates lose no increment, and a listing guards its range", async (t) => {
  const clients = [await open(t), await open(t, { servers: [stores.second] })];
  const take = (i) =>
    clients[i % 2].update(async (tx) => {
      if ((await all(tx.list({ prefix: "seats/" }), (o) => o)).length < 3) tx.put(`seats/${i}`, "");
    });
  const count = (i) => clients[i % 2].update(async (tx) => tx.put("n", String(Number((await tx.load("n"))?.text() ?? 0) + 1)));
  await Promise.all(Array.from({ length: 8 }, (_, i) => [take(i), count(i)]).flat());
  const seen = await clients[0].view(async (s) => [(await s.load("n")).text(), (await all(s.list({ prefix: "seats/" }), (o) => o)).length]);
  assert.deepEqual(seen, ["8", 3]);
});

test("a transaction lists its own writes, and guards only what it has passed", async (t) => {
  const db = await open(t);
  for (const key of ["q/b", "q/d", "q/e"]) await db.put(key, "");
  let runs = 0;
  await db.update(async (tx) => {
    tx.put("q/a", "");
    tx.delete("q/b");
    tx.put("q/c", "");
    assert.deepEqual(await all(tx.list({ prefix: "q/", limit: 3 }), (o) => o.key), ["q/a", "q/c", "q/d"]);
    if (++runs < 3) await db.put(runs === 1 ? "q/d" : "q/z", "");
  });
  assert.equal(runs, 2);
});

test("a mirror shows whole transactions in byte order, and fits useSyncExternalStore", async (t) => {
  const [db, other] = [await open(t), await open(t, { servers: [stores.second] })];
  await db.put("m/😀", "x".repeat(100_000));
  const mirror = await db.mirror("m/");
  const { subscribe, getSnapshot } = mirror;
  const sizes = [];
  subscribe(() => sizes.push(getSnapshot().size));
  const before = getSnapshot();
  await db.put("elsewhere", "");
  await db.sync();
  assert.equal(getSnapshot(), before);
  await other.update((tx) => {
    tx.put("m/\ue000", "1");
    tx.put("m/a", Uint8Array.of(255));
  });
  await db.sync();
  assert.deepEqual(
    Array.from(mirror, ([key, { size }]) => [key, size]),
    [
      ["m/a", 1],
      ["m/\ue000", 1],
      ["m/😀", 100_000],
    ],
  );
  await db.delete("m/a");
  assert.deepEqual([mirror.has("m/a") && !mirror.stale, [...before.keys()]], [false, ["m/😀"]]);
  await db.sync();
  mirror.close();
  await eventually(() => sizes.length > 2);
  assert.deepEqual([[...new Set(sizes)], getSnapshot().stale, mirror.error.code], [[3, 2], true, "closed"]);
});

test("a mirror that outgrows its bound fails, and keeps its last state", async (t) => {
  const db = await open(t);
  await db.put("big/a", "x".repeat(600));
  await assert.rejects(db.mirror("big/", { maxBytes: 500 }), { code: "too_large" });
  const mirror = await db.mirror("big/", { maxBytes: 1500 });
  await db.put("big/b", "x".repeat(600));
  await eventually(() => mirror.error);
  assert.deepEqual([mirror.error.code, mirror.stale, mirror.size], ["too_large", true, 1]);
});

test("after close nothing keeps the process alive, even with a hung server", async (t) => {
  const p = await proxy(t, stores.first, { hung: true });
  const program = `
    import { connect } from "@tidemark-db/client";
    const db = await connect({ servers: ${JSON.stringify([p.url, stores.first])}, maxStaleness: 3_600_000 });
    await db.mirror("exit/");
    const lease = await db.lease({ ttl: 3_600_000 });
    await db.lock("exit/lock", { lease });
    const pending = [db.lock("exit/lock", { lease }), db.watch({ prefix: "quiet/" }).next(), db.load("exit/a")];
    const ends = Promise.all(pending.map((call) => call.then(({ done }) => done, ({ code }) => code)));
    await db.close();
    console.log(...(await ends), lease.signal.reason.code, await db.load("a").catch(({ code }) => code));`;
  const { stdout, stderr } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", program], { timeout: 25_000 });
  assert.equal(stdout + stderr, "closed true closed closed closed\n");
});

test("a watch of no keys yields nothing", async (t) => {
  const db = await open(t);
  const [none, some] = [db.watch({ key: [] }).next(), db.watch({ key: [], prefix: "unwatched" }).next()];
  await db.put("unwatched", "1");
  await some;
  await db.sync();
  await db.close();
  assert.equal((await none).done, true);
});

test("an abort during its function ends a view or an update", async (t) => {
  const db = await open(t);
  for (const call of ["view", "update"]) {
    const controller = new AbortController();
    await assert.rejects(
      db[call](() => controller.abort(), { signal: controller.signal }),
      { name: "AbortError" },
    );
  }
});

test("a content type need not be ASCII", async (t) => {
  const contentType = 'text/plain; title="é日本"';
  await (await open(t)).put("typed", "1", { contentType });
  assert.equal((await (await open(t)).load("typed")).contentType, contentType);
});

test("half a surrogate pair is no prefix", async (t) => {
  const [db, prefix] = [await open(t, { timeout: 2000 }), "\ud83d"];
  for (const call of [
    () => db.list({ prefix }).next(),
    () => db.watch({ prefix }).next(),
    () => db.mirror(prefix),
    () => db.update((tx) => tx.deletePrefix(prefix)),
  ])
    await assert.rejects(call, { code: "invalid_key" });
});
