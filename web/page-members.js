import { command } from "./api.js";
import { html } from "./dom.js";
import { count } from "./format.js";
import { badge, button, card, column, perform, table } from "./widgets.js";

/** @typedef {import("./api.js").Row} Row */

/** A member that is frozen must not hold the page up. */
const PATIENCE_MS = 1500;

/** @param {Row} row */
function state(row) {
  if (row.Status === "NOTREACHABLE") return "failed";
  if (row.CC !== 0) return "silent";
  if (row.LclStat.includes("SHUTDOWN")) return "shutting down";
  if (row.LclStat.includes("STOVGRS")) return "drained";
  return row.LclStat.includes("ACTIVE") ? "active" : "not active";
}

/** @type {Record<string, "" | "bad">} */
const TONES = { active: "", failed: "bad", silent: "bad" };

/** @param {Row} row */
function actions(row) {
  const route = `ROUTE(${row.Member})`;
  const drain = `Gateways will send the work of ${row.Member} to the other members.`;
  const stop = `${row.Member} will shut down, once its programs have finished their messages.`;
  if (!row.Address || !["active", "drained"].includes(state(row))) return [];
  return [
    state(row) === "drained"
      ? button("Resume", () => perform([`/START VGRS ${route}`]))
      : button("Drain", () => perform([`/STOP VGRS ${route}`], drain)),
    button("Shut down", () => perform([`/CHECKPOINT FREEZE ${route}`], stop), "danger"),
  ];
}

/** @type {import("./pages.js").Page} */
export const members = {
  id: "members",
  title: "Members",
  open() {
    const listing = table(
      [
        column("Member", "Member"),
        {
          title: "State",
          text: state,
          draw: (row) => [badge(state(row), TONES[state(row)] ?? "warn")],
        },
        column("Address", "Address"),
        { title: "Per second", kind: "number", text: (row) => count(row.rate ?? "") },
        column("Processed", "Processed", "number"),
        column("Sessions", "Sessions", "number"),
        column("Regions", "Regions", "number"),
        column("Version", "Version"),
        { title: "", kind: "actions", text: state, draw: actions },
      ],
      (row) => row.Member,
      "",
    );
    const hint = html("p", { class: "faint" });
    /** @type {{at: number, rows: Row[]}} */
    let earlier = { at: 0, rows: [] };
    return {
      content: [card("Members", [], hint, listing.element)],
      async refresh({ status }) {
        hint.textContent = status.plex
          ? `The other pages show ${status.id}.`
          : "This system is not in an IMSplex.";
        const [answering, listed] = await Promise.all([
          command("QRY MEMBER SHOW(ALL)", PATIENCE_MS),
          command("QRY IMSPLEX TYPE(IMS)", PATIENCE_MS),
        ]);
        if (answering.rows.length === 0) throw new Error(answering.text.join("\n"));
        const at = performance.now();
        for (const row of answering.rows) {
          row.Member = row.MbrName;
          const before = earlier.rows.find((old) => old.Member === row.Member)?.Processed;
          if (before <= row.Processed) {
            row.rate = (1e3 * (row.Processed - before)) / (at - earlier.at);
          }
        }
        earlier = { at, rows: answering.rows };
        const failed = listed.rows.filter((row) => row.Status === "NOTREACHABLE");
        const all = [...answering.rows, ...failed];
        listing.show(all.sort((one, other) => one.Member.localeCompare(other.Member)));
      },
    };
  },
};
