// Drives any number of TypeScript clients. Each line of input is a command, and gets a line of output under its id.
import { createInterface } from "node:readline";
import { connect, TidemarkError } from "@tidemark-db/client";

const answer = (objects) => ({
  found: objects.filter(Boolean).map((object) => [object.key, object.text()]),
  stale: objects.some((object) => object?.stale),
});

const ops = {
  async connect(subject, { servers, token, timeout, maxStaleness, uncached }) {
    // A case's short timeout is not meant for connecting on a busy machine.
    for (let tries = 1; !subject.db; tries++) {
      try {
        subject.db = await connect({ servers, token, timeout, maxStaleness, cacheSize: uncached ? 0 : undefined });
      } catch (error) {
        if (error.code !== "unavailable" || tries === 10) throw error;
      }
    }
  },
  load: async ({ db }, { key, before }) => answer([await (before ? db.loadBefore(key, before) : db.load(key))]),
  view: ({ db }, { keys }) =>
    db.view(async (snapshot) => {
      const objects = [];
      for (const key of keys) objects.push(await snapshot.load(key));
      return answer(objects);
    }),
  sync: ({ db }) => db.sync(),
  async put({ db }, { key, value, cancelled }) {
    await db.put(key, value, { signal: cancelled ? AbortSignal.abort() : undefined });
  },
  async delete({ db }, { key }) {
    await db.delete(key);
  },
  async append({ db }, { key, value }) {
    let written;
    await db.update(async (tx) => {
      tx.put(key, ((await tx.load(key))?.text() ?? "") + value);
      written = await tx.load(key);
    });
    return answer([written]);
  },
  async mirror(subject, { key }) {
    subject.mirror = await subject.db.mirror(key);
  },
  look({ mirror }) {
    const snapshot = mirror.getSnapshot();
    return { ...answer([...snapshot.values()]), stale: snapshot.stale };
  },
  close: ({ db }) => db?.close(),
};

const subjects = new Map();
createInterface({ input: process.stdin }).on("line", async (line) => {
  const { id, client, command } = JSON.parse(line);
  if (!subjects.has(client)) subjects.set(client, {});
  let got;
  try {
    got = await ops[command.op](subjects.get(client), command);
  } catch (error) {
    const code = error instanceof TidemarkError ? error.code : error.name === "AbortError" ? "cancelled" : "unknown";
    got = { error: code, detail: String(error) };
  }
  console.log(JSON.stringify({ id, answer: got }));
});
