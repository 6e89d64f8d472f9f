// The clock by which freshness is judged. It never goes back, and unlike the monotonic one it counts a machine's sleep.

import { now } from "./waiting.js";

/** A smaller difference between the two clocks may be only their rounding, which in some browsers is to 100 ms. */
const leastJump = 200;

let wall = Date.now();
let reading = now();
let offset = wall - reading;
let slept = 0;

export function clock(): number {
  wall = Date.now();
  const monotonic = now();
  const jump = wall - monotonic - offset;
  if (Math.abs(jump) > leastJump) {
    offset += jump;
    slept += Math.max(jump, 0);
  }
  reading = monotonic + slept;
  return reading;
}

/** The same to a millisecond, at half the cost, which counts in a cache hit. */
export function roughClock(): number {
  return Date.now() === wall ? reading : clock();
}
