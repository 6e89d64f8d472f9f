import { connect } from "@tidemark-db/client";

/** Uses the client from a page of another origin, and returns what it saw. */
globalThis.exercise = async ({ server, token, prefix }) => {
  const seen = [await connect({ servers: [server], token: "wrong" }).catch(({ code }) => code)];
  const tokens = ["wrong", token];
  const db = await connect({ servers: [server], token: () => tokens.shift() ?? token });
  const other = await connect({ servers: [server], token });
  const key = `${prefix}/é`;
  const [mirror, watch] = [await db.mirror(prefix), db.watch({ key, values: true })];
  // More streams than a browser has connections.
  for (let i = 0; i < 6; i++) await db.mirror(prefix);
  seen.push(await db.load(key));
  await other.put(key, Uint8Array.of(255, 0));
  await db.sync();
  seen.push((await db.load(key)).value.join(), mirror.get(key).value.join(), (await watch.next()).value.changes[0].object.size);
  await watch.return();
  await other.close();
  const lock = await db.lock(`${prefix}lock`, { lease: await db.lease({ ttl: 30_000 }) });
  await db.update(async (tx) => {
    tx.guard(lock);
    tx.put(key, `after ${(await tx.load(key)).size}`);
  });
  await lock.unlock();
  seen.push((await db.load(key)).text(), mirror.stale);
  await db.close();
  return JSON.stringify([...seen, mirror.getSnapshot().stale]);
};
