import WebSocket from "ws";
import type { Socket, SocketEvents } from "./socket.js";

export const fewConnections: boolean = false;

/** Opens a websocket in Node. Version 20 has none, and that of later ones cannot be closed without the peer's help. */
export function openSocket(url: string, token: string, on: SocketEvents): Socket {
  const socket = new WebSocket(url, ["tidemark"], {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    maxPayload: 0,
    perMessageDeflate: false,
  });
  socket.once("upgrade", (response) => socket.once("open", () => response.socket.on("data", on.heard)));
  socket.on("message", (data) => on.message(String(data)));
  socket.on("error", on.closed);
  socket.on("close", on.closed);
  return { send: (text) => socket.send(text), close: () => socket.terminate() };
}
