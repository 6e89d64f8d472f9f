import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { describe, test } from "node:test";
import { eventually, open, proxy, stores } from "./kit.js";

/** Returns a JWT that lasts at least some seconds, and the time at which it ends. */
function sign(seconds, prefix) {
  const exp = Math.ceil(Date.now() / 1000) + seconds;
  const claims = { iss: "app", aud: "tidemark", sub: "u", exp, tidemark_role: "write", tidemark_prefix: prefix };
  const text = [{ alg: "HS256", kid: "1" }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return { token: `${text}.${createHmac("sha256", stores.secret).update(text).digest("base64url")}`, ends: exp * 1000 };
}

const openWith = (t, token, options) => open(t, { servers: [stores.guarded], token, ...options });
const transports = { websocket: {}, events: { sockets: false }, polls: { sockets: false, buffers: true } };

describe("when a token expires", { concurrency: true }, () => {
  for (const [name, faults] of Object.entries(transports)) {
    test(`by ${name}, a watch and a lock's waiter outlive a function that renews late`, async (t) => {
      const [p, other, key] = [await proxy(t, stores.guarded, faults), await openWith(t, stores.wideToken), `late/${name}`];
      const held = await other.lock(`${key}/lock`, { lease: await other.lease({ ttl: 60_000 }) });
      const first = sign(4);
      const db = await openWith(t, () => (Date.now() < first.ends + 1000 ? first : sign(900)).token, { servers: [p.url], timeout: 8000 });
      const results = Promise.all([db.watch({ key }).next(), db.lock(held.key, { lease: await db.lease({ ttl: 60_000 }) })]);
      results.catch(() => {});
      await eventually(() => Date.now() > first.ends + 1000 && !db.stale);
      const tid = await other.put(key, "1");
      await held.unlock();
      const [event, lock] = await results;
      assert.deepEqual([event.value.tid, lock.token > held.token], [tid, true]);
    });

    test(`by ${name}, nothing goes stale, and no change is lost or repeated`, async (t) => {
      const [p, other, key] = [await proxy(t, stores.guarded, faults), await openWith(t, stores.wideToken), `routine/${name}`];
      const first = sign(5);
      const tokens = [first.token];
      const db = await openWith(t, () => tokens.shift() ?? sign(900).token, { servers: [p.url], timeout: 8000 });
      const [mirror, watch] = [await db.mirror(key), db.watch({ key })];
      let stale = false;
      mirror.subscribe(() => {
        stale ||= mirror.stale;
      });
      await eventually(async () => {
        const tid = await other.put(key, "1");
        assert.equal((await watch.next()).value.tid, tid);
        await db.sync();
        assert.equal(mirror.get(key).tid, tid);
        return Date.now() > first.ends + 300;
      });
      assert.deepEqual([stale, db.stale], [false, false]);
    });
  }

  test("streams keep their token until then, whatever newer ones there are", async (t) => {
    const p = await proxy(t, stores.guarded, transports.events);
    let seconds = 900;
    const db = await openWith(t, () => sign(seconds++, "kept/").token, { servers: [p.url], timeout: 8000 });
    await db.mirror("kept/");
    p.requests.length = 0;
    for (let i = 0; i < 5; i++) await assert.rejects(db.load("other"), { code: "forbidden" });
    assert.deepEqual(
      p.requests.filter((path) => path.includes("/stream")),
      [],
    );
  });

  test("a function that has failed once is still asked in time", async (t) => {
    const first = sign(6, "once/");
    const answers = [() => first.token];
    const db = await openWith(t, () => answers.shift()?.() ?? sign(900, "once/").token, { timeout: 8000 });
    const mirror = await db.mirror("once/");
    let stale = false;
    mirror.subscribe(() => {
      stale ||= mirror.stale;
    });
    const caller = new AbortController();
    const load = db.load("other", { signal: caller.signal }).catch(() => {});
    answers[0] = () => {
      caller.abort();
      return Promise.reject(new Error("down"));
    };
    await load;
    await eventually(() => Date.now() > first.ends + 300);
    assert.equal(stale, false);
  });

  test("a string ends its mirrors, and calls fail at once", async (t) => {
    const db = await openWith(t, sign(3).token, { timeout: 600_000 });
    const mirror = await db.mirror("string/");
    let told;
    mirror.subscribe(() => {
      told = mirror.error?.code;
    });
    await eventually(() => told && db.stale);
    assert.deepEqual([told, mirror.stale], ["unauthorized", true]);
    const signal = AbortSignal.timeout(20_000);
    for (const call of [() => db.load("a", { signal }), () => db.put("a", "1", { signal }), () => db.sync({ signal })])
      await assert.rejects(call, { code: "unauthorized" });
  });

  test("a mirror that the next does not cover ends, and does not fail a sync", async (t) => {
    const tokens = [sign(3, "before/").token];
    const db = await openWith(t, () => tokens.shift() ?? sign(900, "after/").token, { timeout: 4000 });
    const mirror = await db.mirror("before/");
    await eventually(() => mirror.stale);
    await db.sync();
    assert.equal(mirror.error?.code, "forbidden");
  });
});
