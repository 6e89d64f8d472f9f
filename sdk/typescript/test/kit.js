import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { setTimeout } from "node:timers/promises";
import { connect } from "@tidemark-db/client";

/** What the Go test has started: see `stores` there. */
export const stores = JSON.parse(process.env.STORES);

export async function open(t, options = {}) {
  const db = await connect({ servers: [stores.first], ...options });
  t.after(() => db.close());
  return db;
}

export async function eventually(holds) {
  for (const deadline = Date.now() + 30_000; !(await holds()); await setTimeout(5)) {
    if (Date.now() > deadline) throw new Error(`never held: ${holds}`);
  }
}

export async function all(iterable, pick) {
  const picked = [];
  for await (const each of iterable) picked.push(pick(each));
  return picked;
}

/** Has the Go test do something. */
export async function control(path) {
  const response = await fetch(stores.control + path, { method: "POST" });
  const text = await response.text();
  if (!response.ok) throw new Error(text);
  return text;
}

/**
 * Starts a proxy to a node, which serves it under /tm. Its fields make it misbehave:
 * `down` refuses everything, with a status if it is one, `hung` answers nothing, `sockets: false` refuses websockets, `buffers` passes on only whole replies,
 * `rewrite` changes a request, and `meddle` a whole reply, which it may also lose by returning false.
 */
export async function proxy(t, node = stores.first, faults = {}) {
  const { hostname, port } = new URL(node);
  const connections = new Set();
  const streams = new Set();
  const p = {
    sockets: true,
    requests: [],
    refused: 0,
    ...faults,
    cut() {
      for (const connection of connections) connection.destroy();
    },
    /** Keeps back what the open websockets bring, until the returned function is called. */
    holdStreams() {
      const held = [...streams];
      for (const [from, to] of held) from.unpipe(to);
      return () => {
        for (const [from, to] of held) from.pipe(to);
      };
    },
  };
  const server = http.createServer((request, response) => {
    if (p.hung) return;
    if (p.down) p.refused++;
    if (p.down) return response.writeHead(p.down === true ? 502 : p.down, { "Content-Type": "text/html" }).end("<h1>Bad gateway</h1>");
    const sent = { hostname, port, method: request.method, path: request.url.slice(3), headers: request.headers, agent: false };
    p.requests.push(sent.path);
    p.rewrite?.(sent);
    const onward = http.request(sent, async (answer) => {
      if (!p.buffers && sent.path.startsWith("/v1/invalidations/stream")) {
        return answer.on("error", () => response.destroy()).pipe(response.writeHead(answer.statusCode, answer.headers));
      }
      const reply = { status: answer.statusCode, headers: answer.headers, body: Buffer.concat(await answer.toArray().catch(() => [])) };
      delete reply.headers["content-length"];
      if ((await p.meddle?.(reply, sent)) === false) return response.destroy();
      response.writeHead(reply.status, reply.headers).end(reply.body);
    });
    response.on("close", () => onward.destroy());
    request.pipe(onward.on("error", () => response.destroy()));
  });
  server.on("connection", (connection) => connections.add(connection.on("error", () => {})));
  server.on("upgrade", (request, socket) => {
    if (p.hung) return;
    if (p.down || !p.sockets) return socket.end("HTTP/1.1 400 Bad Request\r\n\r\n");
    const onward = net.connect(port, hostname).on("error", () => socket.destroy());
    const headers = Object.entries(request.headers).map(([name, value]) => `${name}: ${value}\r\n`);
    onward.write(`GET ${request.url.slice(3)} HTTP/1.1\r\n${headers.join("")}\r\n`);
    socket
      .on("close", () => onward.destroy())
      .pipe(onward)
      .pipe(socket);
    streams.add([onward, socket]);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => {
    server.close();
    p.cut();
  });
  p.url = `http://127.0.0.1:${server.address().port}/tm/`;
  return p;
}
