// Reads the system's counters each second, and keeps the rates between the readings.

import { noteStatus, request } from "./api.js";

/** @typedef {import("./api.js").Row} Row */
/**
 * @typedef {object} Sample
 * @property {number} rate messages a second
 * @property {number} abends a second
 * @property {number | null} median microseconds
 * @property {number | null} tail the 99th percentile
 * @property {number | null} lag the standby's, in microseconds
 */

export const KEPT_SAMPLES = 120;

export const live = {
  /** @type {Row | null} The newest answer of /v1/monitor. Its rows have rates added. */
  now: null,
  /** @type {Sample[]} */
  samples: [],
};

/**
 * The latency that `share` of the counts lie below, taking each bucket as evenly filled.
 * @param {number[]} limits
 * @param {number[]} counts
 * @param {number} share
 */
function percentile(limits, counts, share) {
  let left = share * counts.reduce((sum, count) => sum + count, 0);
  for (const [index, count] of counts.entries()) {
    const low = limits[index - 1] ?? 0;
    if (count > 0 && left <= count) return low + (((limits[index] ?? low) - low) * left) / count;
    left -= count;
  }
  return null;
}

/**
 * Gives each row `rates`: how fast each of its numbers has grown, a second.
 * @param {Row[]} now
 * @param {Row[]} before
 * @param {string} key
 * @param {number} seconds
 */
function addRates(now, before, key, seconds) {
  const earlier = new Map(before.map((row) => [row[key], row]));
  for (const row of now) {
    const old = earlier.get(row[key]) ?? row;
    const numbers = Object.keys(row).filter((name) => typeof row[name] === "number");
    row.rates = Object.fromEntries(
      numbers.map((name) => [name, Math.max(0, row[name] - old[name]) / seconds]),
    );
  }
}

export async function takeReading() {
  const now = await request("/v1/monitor");
  noteStatus(now.status);
  // The counters start again with the tree, and a gateway may have gone to another system.
  const goesOn = live.now?.status.id === now.status.id && live.now?.processed <= now.processed;
  const before = goesOn ? live.now : now;
  const seconds = Math.max(1, now.time_micros - before.time_micros) / 1e6;
  addRates([now], [before], "", seconds);
  addRates(now.transactions, before.transactions, "code", seconds);
  addRates(now.regions, before.regions, "id", seconds);
  addRates(now.databases, before.databases, "name", seconds);
  if (before !== now) {
    /** @type {number[]} */
    const totals = now.latency_counts;
    const counts = totals.map((total, index) => total - before.latency_counts[index]);
    live.samples.push({
      rate: now.rates.processed,
      abends: now.rates.abends,
      median: percentile(now.latency_limits_micros, counts, 0.5),
      tail: percentile(now.latency_limits_micros, counts, 0.99),
      lag: now.status.lag ? now.status.lag.milliseconds * 1e3 : null,
    });
    live.samples.splice(0, live.samples.length - KEPT_SAMPLES);
  }
  live.now = now;
  return now;
}
