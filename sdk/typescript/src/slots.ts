// Over HTTP/1.1 a browser has six connections to a host for all of its tabs. Were streams to hold them all, every other request would hang.

import { fewConnections } from "#socket";
import { ignore } from "./waiting.js";

const slots = 3;

/** Returns a function that gives back the right to keep a request to a server open, or nothing if there is none to be had. */
export async function takeSlot(server: string): Promise<(() => void) | undefined> {
  if (!fewConnections) return ignore;
  try {
    for (let slot = 0; slot < slots; slot++) {
      const release = await tryLock(`tidemark ${new URL(server).host} ${slot}`);
      if (release) return release;
    }
  } catch {
    // A page that is not secure has no locks, and cannot know what other tabs hold.
  }
  return undefined;
}

function tryLock(name: string): Promise<(() => void) | undefined> {
  return new Promise((taken, failed) => {
    navigator.locks
      .request(name, { ifAvailable: true }, (lock) => (lock ? new Promise<void>((release) => taken(release)) : taken(undefined)))
      .catch(failed);
  });
}
