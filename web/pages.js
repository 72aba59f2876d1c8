// The pages, in the order of the menu. A new one is a module, a line here, and a line in the
// list of files that the binary carries (src/cli/web.rs).

import { actors } from "./page-actors.js";
import { commands } from "./page-commands.js";
import { databases } from "./page-databases.js";
import { deadLetters } from "./page-dead-letters.js";
import { members } from "./page-members.js";
import { monitor } from "./page-monitor.js";
import { network } from "./page-network.js";
import { overview } from "./page-overview.js";
import { queues } from "./page-queues.js";
import { regions } from "./page-regions.js";
import { standby } from "./page-standby.js";
import { terminal } from "./page-terminal.js";

/** @typedef {import("./api.js").Row} Row */
/**
 * @typedef {object} View
 * @property {Node[]} content
 * @property {(counters: Row) => unknown} [refresh] called at once, and then each second
 * @property {HTMLElement} [focus]
 */
/**
 * @typedef {object} Page
 * @property {string} id its address is #id, or #id/subject
 * @property {string} title
 * @property {(subject: string) => View} open
 * @property {(counters: Row) => number} [alarms] a number for the menu to show
 */

/** @type {Page[]} */
export const pages = [
  overview,
  queues,
  deadLetters,
  regions,
  databases,
  actors,
  standby,
  members,
  network,
  monitor,
  commands,
  terminal,
];
