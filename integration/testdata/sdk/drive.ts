// Uses a server through the generated TypeScript SDK, and prints what it finds.
import { connect } from "./index.js";

declare const process: { argv: string[] };
const c = connect({ baseUrl: process.argv[2] }), key = "a/b c/100%", id = key;
const raw = (bytes: BodyInit) => ({ body: "", bodySerializer: () => bytes, headers: { "Content-Type": "application/octet-stream" } });
const put = async (...value: number[]) => (await c.PUT("/v1/objects/{key}", { params: { path: { key } }, ...raw(new Uint8Array(value)) })).data!.tid;

const first = await put(0, 255), second = await put(1);
const old = await c.GET("/v1/objects/{key}", { params: { path: { key }, query: { before: `${second}` } }, parseAs: "arrayBuffer" });
console.log(`before ${new Uint8Array(old.data!)[1]}`);
const { error } = await c.POST("/v1/commit", { body: { writes: [{ key, text: "x", if_tid: first }] } });
console.log(`${error!.code} ${error!.conflicts![0].current_tid === second}`);
console.log("replay", (await c.GET("/v1/invalidations", { params: { query: { since: first } } })).data!.transactions[0].changes[0].key);
const params = { path: { id } };
await c.PUT("/v1/cache/bodies/{id}", { params: { ...params, query: { etag: '"v1"' } }, ...raw("body") });
await c.PUT("/v1/cache/properties/{id}", { params, body: { properties: { "{DAV:}getetag": '"v1"' } } });
await c.PUT("/v1/cache/children/{id}", { params, body: { names: ["z", "y"] } });
console.log((await c.GET("/v1/cache/bodies/{id}", { params, parseAs: "text" })).data, (await c.GET("/v1/cache/children/{id}", { params })).data!.names[0]);
