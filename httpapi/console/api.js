// The console uses only the public API. A token is kept for the life of the tab.
export const token = () => sessionStorage.getItem("token") ?? "";

export const keyPath = (route, key) => route + encodeURIComponent(key);

export async function request(path, params = {}, method = "GET") {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value));
  const response = await fetch(`${path}?${query}`, { method, headers: token() ? { Authorization: `Bearer ${token()}` } : {} });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  throw Object.assign(new Error(problem.detail), problem);
}

export const json = async (...args) => (await request(...args)).json();

// follow reports each transaction, and resumes from its cursor after any break.
export function follow(onTransaction, onState, cursor = {}) {
  const query = new URLSearchParams(cursor);
  for (const space of ["objects", "bodies", "properties", "children"]) query.append("space", space);
  const socket = new WebSocket(`${location.origin.replace("http", "ws")}/v1/invalidations/stream?${query}`,
    token() ? ["tidemark", `tidemark.token.${token()}`] : ["tidemark"]);
  let silence, heartbeat = 10000;
  const again = () => {
    clearTimeout(silence);
    socket.onclose = socket.onmessage = null;
    socket.close();
    onState("reconnecting…");
    setTimeout(follow, 1000, onTransaction, onState, cursor);
  };
  socket.onclose = again;
  socket.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    if (message.type === "hello") {
      heartbeat = message.heartbeat_ms;
      cursor.store_id ??= message.store_id;
      onState(`● ${message.name}${message.read_only ? " (read-only)" : ""}`);
    }
    for (const transaction of message.transactions ?? []) {
      onTransaction(transaction);
      cursor.since = transaction.tid;
    }
    if (message.type === "bookmark") cursor.since = message.tid;
    if (message.type === "reset") cursor = {};
    clearTimeout(silence);
    silence = setTimeout(again, 2 * heartbeat + 1000);
  };
}
