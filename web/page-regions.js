import { here, rows } from "./api.js";
import { count } from "./format.js";
import { button, card, column, commandTable, gauge, perform, table } from "./widgets.js";

/** @param {import("./api.js").Row} row */
const occupancy = (row) => Math.min(1, row.rates.busy_micros / 1e6);

/** @param {import("./api.js").Row} row */
function actions({ id }) {
  const abend = `The program in region ${id} will abend, and its message becomes a dead letter.`;
  const stop = `Region ${id} will end after the message that it has.`;
  return [
    button("Abend", () => perform([here(`/STOP REGION ${id} ABDUMP`)], abend), "danger"),
    button("Stop", () => perform([here(`/STOP REGION ${id}`)], stop), "danger"),
  ];
}

/** @type {import("./pages.js").Page} */
export const regions = {
  id: "regions",
  title: "Regions and locks",
  open() {
    const listing = table(
      [
        column("Region", "id"),
        column("Type", "kind"),
        { title: "Program", text: (row) => row.program ?? "–" },
        { title: "Per second", kind: "number", text: (row) => count(row.rates.messages) },
        column("Messages", "messages", "number"),
        {
          title: "Occupancy",
          kind: "number",
          text: (row) => `${Math.round(100 * occupancy(row))}%`,
        },
        {
          title: "",
          text: (row) => occupancy(row).toFixed(2),
          draw: (row) => [gauge(occupancy(row))],
        },
        { title: "", kind: "actions", text: () => "", draw: actions },
      ],
      (row) => String(row.id),
      "No region is started, so no message can run.",
    );
    const locks = commandTable("No lock is held or awaited.");
    const start = button("Start a region", () => perform([here("/START REGION")]));
    return {
      content: [card("Regions", [start], listing.element), card("Locks", [], locks.element)],
      async refresh(now) {
        listing.show(now.regions);
        locks.show(await rows("QRY LOCK"));
      },
    };
  },
};
