import { json } from "./api.js";
import { h, table } from "./dom.js";

export async function reference() {
  const spec = await json("/openapi.json");
  const resolve = (part) => (part.$ref ? part.$ref.split("/").slice(1).reduce((at, name) => at[name], spec) : part);
  const type = (s) => s.$ref?.split("/").pop() ?? (s.items ? `${type(s.items)}[]` : s.enum?.join(" | ") ?? s.oneOf?.map(type).join(" or ") ?? s.format ?? s.type ?? "any JSON");
  const body = (part) => Object.values(resolve(part).content ?? {}).map(({ schema }) => type(schema)).join();
  const operations = Object.entries(spec.paths).flatMap(([path, item]) => Object.entries(item).map(([method, operation]) => ({ path, method, ...operation })));
  const operation = (o) => h("details", {},
    h("summary", {}, h("b", {}, `${o.method.toUpperCase()} ${o.path} `), h("small", {}, o.summary)), h("p", {}, o.description),
    o.parameters && table(["Parameter", "In", "Type", "Meaning"], o.parameters.map(resolve).map((p) => [p.name, p.in, type(p.schema), p.description])),
    o.requestBody && h("p", {}, `Body: ${body(o.requestBody)}`),
    table(["Status", "Body", "Meaning"], Object.entries(o.responses).map(([status, r]) => [status, body(r), resolve(r).description])));
  const schema = ([name, s]) => h("details", {}, h("summary", {}, h("b", {}, name)), h("p", {}, s.description ?? type(s)),
    s.properties && table(["Field", "Type", "Required"], Object.entries(s.properties).map(([field, f]) => [field, type(f), s.required?.includes(field) && "yes"])),
    s.example && h("pre", {}, JSON.stringify(s.example, null, 2)));
  return [
    h("h1", {}, "API reference"), spec.info.description.split("\n\n").map((text) => h("p", {}, text)),
    ...spec.tags.map((tag) => [h("h2", {}, tag.description), ...operations.filter((o) => o.tags.includes(tag.name)).map(operation)]),
    h("h2", {}, "Schemas"), Object.entries(spec.components.schemas).map(schema),
  ];
}
