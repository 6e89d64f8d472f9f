// A copy of a prefix that stays correct through outages, packs and restores, in a browser (see index.html) or in Node:
//   node subscribe.mjs ws://127.0.0.1:8100 flags/      (Node 20 needs --experimental-websocket)
// Given an http address it uses a browser's EventSource, for where websockets do not pass.

// token is a function, so that each connection can have a fresh one. An EventSource takes only a signed token.
export async function replicate({ server, prefix = "", token, onChange }, copy = { objects: new Map(), cursor: {}, slack: 1 }) {
  const query = new URLSearchParams({ prefix, values: true, snapshot: true, ...copy.cursor });
  const secret = await token?.();
  const url = `${server.replace(/\/$/, "")}/v1/invalidations/stream?${query}`;
  const source = url.startsWith("ws") ? new WebSocket(url, ["tidemark", ...(secret ? [`tidemark.token.${secret}`] : [])])
    : new EventSource(secret ? `${url}&access_token=${secret}` : url);
  let hello, gathered = new Map(), live = false, silence = setTimeout(reconnect, 10000);

  function reconnect(why) {
    if (why === "silence") copy.slack *= 2;
    clearTimeout(silence);
    source.onclose = source.onerror = source.onmessage = null;
    source.close();
    onChange(copy.objects, false);
    setTimeout(replicate, 500, { server, prefix, token, onChange }, copy);
  }
  source.onclose = source.onerror = reconnect;
  source.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    if (message.type === "hello") hello = message;
    for (const object of message.objects ?? []) gathered.set(object.key, object);
    if (message.more === false) [copy.objects, gathered, hello.last_tid] = [gathered, new Map(), message.tid];
    for (const { tid, changes } of message.transactions ?? []) {
      for (const change of changes) change.deleted ? copy.objects.delete(change.key) : copy.objects.set(change.key, { tid, ...change });
    }
    const tid = message.more ? undefined : (message.tid ?? message.transactions?.at(-1).tid);
    if (tid !== undefined) copy.cursor = { store_id: hello.store_id, since: tid };
    live = message.type !== "snapshot" && (live || (message.type === "bookmark" && tid >= hello.last_tid));
    onChange(copy.objects, live);
    // A long message on a slow link looks like silence, so each silence doubles the patience until a bookmark gets through.
    if (message.type === "bookmark") copy.slack = 1;
    clearTimeout(silence);
    silence = setTimeout(reconnect, (2 * hello.heartbeat_ms + 1000) * copy.slack, "silence");
  };
}

export const describe = (objects, live) => `${live ? "live" : "stale"} ${JSON.stringify(Object.fromEntries([...objects].map(([key, o]) => [key, o.text ?? null]).sort()))}`;

if (globalThis.process?.argv[1]?.endsWith("subscribe.mjs")) {
  const [server = "ws://127.0.0.1:8100", prefix] = process.argv.slice(2);
  replicate({ server, prefix, token: () => process.env.TIDEMARK_TOKEN, onChange: (objects, live) => console.log(describe(objects, live)) });
}
