import { json } from "./api.js";
import { form, h, link, nextPage, route, table, when } from "./dom.js";

export async function caches(params) {
  const { kind = "properties", prefix = "", cursor } = params;
  const [stats, page] = await Promise.all([json("/v1/cache/stats"), json(`/v1/cache/${encodeURIComponent(kind)}`, { prefix, cursor, include_deleted: true, limit: 200 })]);
  return [
    h("h1", {}, "Resource caches"),
    table(["Cache", "Hits on this node", "Misses", "Hit rate"], Object.entries(stats.caches).map(([name, { hits, misses }]) =>
      [link(name, "caches", { kind: name }), hits, misses, hits + misses ? `${Math.round(100 * hits / (hits + misses))}%` : "–"])),
    h("h2", {}, `Entries in ${kind}`),
    form([["prefix", "Prefix", { value: prefix }]], "Browse", (fields) => location.assign(route("caches", { kind, ...fields }))),
    page.entries.length ? table(["Id", "State", "Written (UTC)"], page.entries.map((e) => [e.id, e.deleted ? "tombstone" : "cached", when(e.tid)])) : h("p", {}, "None."),
    nextPage(page, "caches", params),
  ];
}

export async function status() {
  const s = await json("/v1/status");
  const dated = (tid) => (tid ? `${tid} (${when(tid)} UTC)` : "none");
  return [h("h1", {}, "Node"), table(["Property", "Value"], [["Name", s.name], ["Store id", s.store_id], ["Last transaction", dated(s.last_tid)],
    ["Packed before", dated(s.pack_tid)], ["Takes writes", s.read_only ? "no" : "yes"], ["Version", s.version]])];
}
