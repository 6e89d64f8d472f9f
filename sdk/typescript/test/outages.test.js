import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { connect } from "@tidemark-db/client";
import { all, control, eventually, open, proxy, stores } from "./kit.js";

describe("with faults", { concurrency: 4 }, () => {
  for (const [name, faults] of Object.entries({ websocket: {}, events: { sockets: false }, polls: { sockets: false, buffers: true } })) {
    test(`by ${name}, the cache, a mirror and a watch go on through an outage`, async (t) => {
      const p = await proxy(t, stores.first, faults);
      const [db, other, key] = [await open(t, { servers: [p.url], timeout: 4000 }), await open(t), `${name}/a`];
      const mirror = await db.mirror(`${name}/`);
      const watch = db.watch({ key, values: true });
      await other.put(key, "1");
      await db.sync();
      assert.deepEqual([(await db.load(key)).text(), mirror.get(key).text()], ["1", "1"]);
      assert.equal((await watch.next()).value.changes[0].object.text(), "1");
      p.down = true;
      p.cut();
      await eventually(() => db.stale && mirror.stale);
      await other.put(key, "2");
      assert.equal((await db.load(key)).stale, true);
      p.down = false;
      await db.sync();
      const found = await db.load(key);
      assert.deepEqual([found.text(), found.stale, mirror.get(key).text(), mirror.stale], ["2", false, "2", false]);
      assert.equal((await watch.next()).value.changes[0].object.text(), "2");
    });
  }

  test("a read-only node that a balancer turns to confirms nothing", async (t) => {
    const p = await proxy(t, stores.first, { sockets: false, buffers: true });
    const db = await open(t, { servers: [p.url], timeout: 3000 });
    p.meddle = (reply, sent) => {
      if (sent.path.startsWith("/v1/invalidations?")) reply.body = JSON.stringify({ ...JSON.parse(reply.body), read_only: true });
    };
    await assert.rejects(db.sync(), { code: "unavailable" });
  });

  test("a mirror outlasts a proxy's own refusal", async (t) => {
    const p = await proxy(t);
    const db = await open(t, { servers: [p.url] });
    const mirror = await db.mirror("refused/");
    p.down = 403;
    p.cut();
    await eventually(() => p.refused > 5 || mirror.error);
    p.down = false;
    await (await open(t)).put("refused/a", "1");
    await eventually(() => mirror.has("refused/a") || mirror.error);
    assert.equal(mirror.error, undefined);
  });

  test("own writes are read while the stream is held back", async (t) => {
    const p = await proxy(t);
    const db = await open(t, { servers: [p.url] });
    await db.put("own/a", "1");
    await db.put("own/b/c", "1");
    const mirror = await db.mirror("own/");
    p.holdStreams();
    await db.put("own/a", "2");
    assert.equal((await db.load("own/a")).text(), "2");
    assert.ok(mirror.stale || mirror.get("own/a").text() === "2");
    await db.update((tx) => tx.deletePrefix("own/b/"));
    assert.equal(await db.load("own/b/c"), undefined);
  });

  test("a load is never older than what a mirror has shown", async (t) => {
    const p = await proxy(t);
    const [db, other] = [await open(t, { servers: [p.url] }), await open(t)];
    await db.put("shown/a", "1");
    await db.put("shown/b", "1");
    await db.sync();
    p.holdStreams();
    await other.delete("shown/b");
    const mirror = await db.mirror("shown/");
    assert.deepEqual([mirror.has("shown/b"), await db.load("shown/b")], [false, undefined]);
    await other.put("shown/a", "2");
    await eventually(() => mirror.get("shown/a").text() === "2");
    assert.equal((await db.load("shown/a")).text(), "2");
  });

  test("a large write that meets a hung node is sent again within the timeout", async (t) => {
    const p = await proxy(t);
    const db = await open(t, { servers: [p.url], timeout: 4000 });
    let commits = 0;
    p.meddle = (_, { path }) => path !== "/v1/commit" || ++commits > 1 || new Promise(() => {});
    await db.put("large", new Uint8Array(250_000), { signal: AbortSignal.timeout(12_000) });
    assert.ok(commits > 1);
  });

  test("a reply that its invalidation overtakes is not cached", async (t) => {
    const p = await proxy(t);
    const [db, other] = [await open(t, { servers: [p.url] }), await open(t)];
    await other.put("overtaken", "1");
    p.meddle = async () => {
      p.meddle = undefined;
      await other.put("overtaken", "2");
      await db.sync();
    };
    await db.load("overtaken");
    assert.equal((await db.load("overtaken")).text(), "2");
  });

  test("past maxStaleness a silent server is not trusted", async (t) => {
    const p = await proxy(t);
    const db = await open(t, { servers: [p.url], maxStaleness: 300 });
    await db.put("silent/a", "1");
    const mirror = await db.mirror("silent/");
    let told;
    mirror.subscribe(() => {
      told = mirror.getSnapshot().stale;
    });
    p.hung = true;
    const release = p.holdStreams();
    await eventually(async () => told && (await db.load("silent/a")).stale);
    release();
    await eventually(async () => !told && !(await db.load("silent/a")).stale);
  });

  test("a write whose reply is lost is made once, or else its outcome is unknown", async (t) => {
    const p = await proxy(t);
    const db = await open(t, { servers: [p.url], timeout: 2000 });
    let losses = 2;
    p.meddle = (_, { path }) => path !== "/v1/commit" || losses-- <= 0;
    const first = await db.put("lost", "1");
    losses = Infinity;
    await assert.rejects(db.put("lost", "2", { idempotencyKey: "again" }), { code: "outcome_unknown" });
    losses = 0;
    const second = await db.put("lost", "2", { idempotencyKey: "again" });
    assert.deepEqual(await all(db.history("lost"), (e) => e.tid), [second, first]);
  });

  test("calls and renewals move on from a node that hangs", async (t) => {
    const p = await proxy(t);
    const db = await open(t, { servers: [p.url, stores.second], timeout: 5000 });
    const [mirror, lease] = [await db.mirror("hung/"), await db.lease({ ttl: 3000 })];
    const expiry = async () => (await (await fetch(`${stores.second}/v1/leases/${lease.id}`)).json()).expires_at;
    p.hung = true;
    p.holdStreams();
    const before = await expiry();
    await eventually(async () => (await expiry()) !== before);
    await db.put("hung/a", "1", { lease });
    await db.sync();
    assert.deepEqual([mirror.get("hung/a").lease, mirror.stale, lease.signal.aborted], [lease.id, false, false]);
  });

  const wrongAnswers = {
    "a proxy's page": (reply) => Object.assign(reply, { headers: { "content-type": "text/html" }, body: "<h1>Sign in</h1>" }),
    "a proxy's 404": (reply) => Object.assign(reply, { status: 404, headers: {} }),
    "a redirect": (reply) => Object.assign(reply, { status: 302, headers: { location: "/tm/v1/status" } }),
    "a cut value": (reply) => Object.assign(reply, { body: reply.body.subarray(1) }),
    "a cached reply": ({ headers }) => Object.assign(headers, { "tidemark-tid": "1", "tidemark-as-of": "1" }),
    "another key's reply": ({ headers }) => Object.assign(headers, { "tidemark-key": "other" }),
  };
  for (const [name, meddle] of Object.entries(wrongAnswers)) {
    test(`${name} is no answer`, async (t) => {
      await (await open(t)).put(name, "right");
      const p = await proxy(t, stores.first, { meddle });
      const db = await open(t, { servers: [p.url], timeout: 1500 });
      await assert.rejects(db.load(name), { code: "unavailable" });
      p.meddle = undefined;
      assert.equal((await db.load(name)).text(), "right");
    });
  }

  test("merged slashes never lead to another key", async (t) => {
    const rewrite = (sent) => {
      sent.path = sent.path.replaceAll("%2F%2F", "/");
      delete sent.headers["tidemark-key"];
    };
    const db = await open(t, { servers: [(await proxy(t, stores.first, { rewrite })).url], cacheSize: 0 });
    await db.put("merged/a", "one");
    assert.equal(await db.load("merged//a"), undefined);
    await db.put("merged//a", "two");
    assert.equal((await db.load("merged//a")).text(), "two");
    await assert.rejects(db.history("merged//a").next(), { code: "invalid_key" });
  });

  test("a refused token is asked for again, and a narrower one drops what it does not cover", async (t) => {
    await assert.rejects(connect({ servers: [stores.guarded], token: "wrong" }), { code: "unauthorized" });
    const p = await proxy(t, stores.guarded);
    const tokens = ["wrong", stores.wideToken, stores.narrowToken];
    const db = await open(t, { servers: [p.url], token: async () => tokens.shift() ?? stores.narrowToken });
    await db.put("theirs", "1");
    await db.put("mine/a", "1");
    const mirror = await db.mirror("");
    p.rewrite = ({ headers }) => {
      headers.authorization = headers.authorization.replace(stores.wideToken, "revoked");
    };
    p.sockets = false;
    p.cut();
    await eventually(() => mirror.size === 1 && !db.stale && tokens.length === 0);
    await db.sync();
    assert.equal((await db.load("mine/a")).stale, false);
    await assert.rejects(db.load("theirs"), { code: "forbidden" });
  });

  test("a restore and a pack leave nothing wrong, and keep what is still current", async (t) => {
    const p = await proxy(t, stores.restorable);
    const [db, other] = [await open(t, { servers: [p.url] }), await open(t, { servers: [stores.restorable] })];
    await db.put("kept", "1");
    const backup = await db.put("a", "1");
    await db.put("a", "lost");
    await db.put("b", "lost");
    const [mirror, lease, watch] = [await db.mirror(""), await db.lease({ ttl: 60_000 }), db.watch()];
    await db.sync();
    await control(`/restore?to=${backup}`);
    await db.sync();
    assert.deepEqual([(await db.load("a")).text(), await db.load("b"), [...mirror.keys()]], ["1", undefined, ["a", "kept"]]);
    assert.equal(lease.signal.reason.code, "lease_ended");
    await assert.rejects(watch.next(), { code: "verify_required", reason: "unknown_tid" });

    p.down = true;
    p.cut();
    await other.put("a", "2");
    await other.delete("a");
    const pack = async () => {
      const body = JSON.stringify({ before: (await other.put("b", "new")) + 1 });
      assert.ok((await fetch(`${stores.restorable}/v1/pack`, { method: "POST", body })).ok);
    };
    await pack();
    p.down = false;
    await db.sync();
    p.requests.length = 0;
    assert.deepEqual([(await db.load("kept")).text(), p.requests], ["1", []]);
    assert.deepEqual([await db.load("a"), [...mirror.keys()]], [undefined, ["b", "kept"]]);

    let runs = 0;
    const seen = await db.view(async (snapshot) => {
      if (++runs === 1) await pack();
      return (await snapshot.load("b")).text();
    });
    assert.deepEqual([seen, runs], ["new", 2]);
  });
});
