export interface SocketEvents {
  message(text: string): void;
  /** Some bytes have come, which may be only a part of a message. */
  heard(): void;
  closed(): void;
}

export interface Socket {
  send(text: string): void;
  close(): void;
}

/** Whether requests to a host wait for each other's connections. */
export const fewConnections: boolean = true;

/** Opens the platform's own websocket. It cannot set headers, so the token goes as a subprotocol. */
export function openSocket(url: string, token: string, on: SocketEvents): Socket {
  const socket = new WebSocket(url, token ? ["tidemark", `tidemark.token.${token}`] : ["tidemark"]);
  socket.onmessage = (event) => on.message(String(event.data));
  socket.onclose = on.closed;
  return socket;
}
