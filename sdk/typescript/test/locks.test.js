import assert from "node:assert/strict";
import { test } from "node:test";
import { all, control, eventually, open, proxy } from "./kit.js";

const waiting = (db, key, count) => eventually(async () => (await all(db.list({ prefix: `${key}#waiting/` }), (o) => o)).length === count);

test("a lease that cannot be renewed aborts before its keys go", async (t) => {
  const p = await proxy(t);
  const [db, other] = [await open(t, { servers: [p.url] }), await open(t)];
  const lease = await db.lease({ ttl: 2000 });
  const { signal } = lease;
  const watch = other.watch({ key: "leased", since: await db.put("leased", "up", { lease }) });
  p.hung = true;
  assert.equal((await watch.next()).value.changes[0].deleted, true);
  assert.equal(signal.reason?.code, "lease_ended");
});

test("revoking a lease deletes its keys", async (t) => {
  const db = await open(t);
  const lease = await db.lease({ ttl: 30_000 });
  await db.put("revoked", "up", { lease });
  await lease.revoke();
  await lease.revoke();
  assert.deepEqual([await db.load("revoked"), lease.signal.aborted], [undefined, true]);
  await assert.rejects(db.put("revoked", "up", { lease }), { code: "lease_ended" });
});

test("waiters are served in order, and one who gives up leaves the queue", async (t) => {
  const db = await open(t);
  const lease = await db.lease({ ttl: 30_000 });
  const holder = await db.lock("order", { lease });
  await assert.rejects(db.lock("order", { lease, wait: false }), { code: "lock_held" });
  const [order, turns, quitter] = [[], [], new AbortController()];
  const quit = assert.rejects(db.lock("order", { lease, signal: quitter.signal }), { name: "AbortError" });
  for (let i = 0; i < 3; i++) {
    await waiting(db, "order", i + 1);
    turns.push(
      db.lock("order", { lease }).then((lock) => {
        order.push(i);
        return lock.unlock();
      }),
    );
  }
  await waiting(db, "order", 4);
  quitter.abort();
  await Promise.all([quit, holder.unlock(), ...turns]);
  assert.deepEqual([order, await all(db.list({ prefix: "order" }), (o) => o.key)], [[0, 1, 2], []]);
});

test("a lost lock aborts, and its guard refuses a commit", async (t) => {
  const db = await open(t);
  const lock = await db.lock("stolen", { lease: await db.lease({ ttl: 30_000 }) });
  const guarded = (value) =>
    db.update((tx) => {
      tx.guard(lock);
      tx.put("guarded", value);
    });
  await guarded("1");
  await db.delete("stolen");
  await assert.rejects(guarded("2"), { code: "lock_lost" });
  await eventually(() => lock.signal.aborted);
  await assert.rejects(lock.unlock(), { code: "lock_lost" });
  assert.equal((await db.load("guarded")).text(), "1");
});

test("a lock is handed from a Go holder to a waiter here, and back", async (t) => {
  const db = await open(t);
  const first = Number(await control("/lock?key=mixed"));
  const mine = db.lock("mixed", { lease: await db.lease({ ttl: 30_000 }) });
  await waiting(db, "mixed", 1);
  const theirs = control("/lock?key=mixed");
  await waiting(db, "mixed", 2);
  await control(`/unlock?token=${first}`);
  const lock = await mine;
  await lock.unlock();
  const last = Number(await theirs);
  assert.deepEqual(await all(db.history("mixed"), (e) => e.tid), [last, lock.token, first]);
});

test("a guard is checked though nothing is written", async (t) => {
  const db = await open(t);
  const lock = await db.lock("unwritten", { lease: await db.lease({ ttl: 30_000 }) });
  const check = () => db.update((tx) => tx.guard(lock));
  assert.equal(await check(), undefined);
  await lock.unlock();
  await assert.rejects(check, { code: "lock_lost" });
});
