import { command, here, rows } from "./api.js";
import { html } from "./dom.js";
import { count } from "./format.js";
import { badge, button, card, column, link, pager, perform, table } from "./widgets.js";

/** @typedef {import("./api.js").Row} Row */

const SHOWN_CODES = 200;

/** What the words of a code's status mean. */
const OBSTACLES = new Map([
  ["STOQ", "refuses input"],
  ["STOSCHD", "not scheduled"],
  ["USTO", "data unavailable"],
  ["SUSPEND", "has suspended messages"],
  ["LCK", "locked"],
  ["NOTINIT", "program missing"],
  ["PGMSTO", "program stopped"],
  ["PGMLCK", "program locked"],
]);

/** @param {Row} row */
function obstacles(row) {
  return [...OBSTACLES.keys()].filter((word) => row.LclStat.split(",").includes(word));
}

/** @param {Row} row */
function actions(row) {
  const [code, program, words] = [row.Trancode, row.LPSBName, obstacles(row)];
  const remedies = [
    words.includes("PGMSTO") && `/START PGM ${program}`,
    words.includes("PGMLCK") && `/UNLOCK PGM ${program}`,
    words.includes("LCK") && `/UNLOCK TRAN ${code}`,
    `UPD TRAN NAME(${code}) START(Q,SCHD,SUSPEND)`,
  ].filter((text) => text !== false);
  const stop = `UPD TRAN NAME(${code}) STOP(Q,SCHD)`;
  const question = `${code} will refuse input and run nothing. Its queue is kept.`;
  return [
    words.some((word) => word !== "NOTINIT") && button("Start", () => perform(remedies)),
    !(words.includes("STOQ") && words.includes("STOSCHD")) &&
      button("Stop", () => perform([stop], question), "danger"),
  ];
}

function codeTable() {
  return table(
    [
      {
        ...column("Code", "Trancode"),
        draw: (row) => [link(row.Trancode, "queues", row.Trancode)],
      },
      column("Program", "LPSBName"),
      {
        ...column("State", "LclStat"),
        draw: (row) => {
          const words = obstacles(row).map((word) => OBSTACLES.get(word));
          return [words.length ? badge(words.join(", "), "warn") : badge("started")];
        },
      },
      column("Class", "LCls", "number"),
      column("Waiting", "LQCnt", "number"),
      column("Suspended", "LSuspCnt", "number"),
      {
        ...column("Dead letters", "LDeadCnt", "number"),
        draw: (row) => [
          row.LDeadCnt ? link(count(row.LDeadCnt), "dead-letters", row.Trancode) : "0",
        ],
      },
      column("Regions", "RegCnt", "number"),
      { title: "", kind: "actions", text: (row) => row.LclStat, draw: actions },
    ],
    (row) => row.Trancode,
    "No code matches.",
  );
}

/**
 * Codes, with their programs' stops among their own.
 * @param {string} name a generic name
 */
async function codes(name) {
  const [reply, programs] = await Promise.all([
    command(here(`QRY TRAN NAME(${name}) SHOW(PGM,CLASS,QCNT,SUSPEND,DEADLETTER,RGC,STATUS)`)),
    rows("QRY PGM STATUS(STOSCHD,LOCK)"),
  ]);
  const stops = new Map(programs.map((row) => [row.PgmName, row.LclStat]));
  const found = reply.rows.filter((row) => row.CC === 0);
  for (const row of found) {
    if (stops.get(row.LPSBName)?.includes("STOSCHD")) row.LclStat += ",PGMSTO";
    if (stops.get(row.LPSBName)?.includes("LOCK")) row.LclStat += ",PGMLCK";
  }
  return found;
}

/** @returns {import("./pages.js").View} */
function all() {
  const filter = html("input", {
    placeholder: "Code starts with",
    "aria-label": "Filter",
    maxlength: 7,
  });
  const [listing, more] = [codeTable(), html("p", { class: "faint" })];
  return {
    content: [card("Transaction codes", [filter], listing.element, more)],
    async refresh() {
      const found = await codes(`${filter.value.toUpperCase().replace(/[^A-Z0-9@#$]/g, "")}*`);
      /** @param {Row} row */
      const urgency = (row) => Number(obstacles(row).length > 0 || row.LDeadCnt > 0);
      listing.show(found.sort((a, b) => urgency(b) - urgency(a)).slice(0, SHOWN_CODES));
      const hidden = found.length - SHOWN_CODES;
      more.textContent = hidden > 0 ? `${count(hidden)} more are left out. Use the filter.` : "";
    },
  };
}

/**
 * The messages of a queue, a page at a time.
 * @param {string} query
 */
function messages(query) {
  const listing = table(
    [
      column("Id", "Id"),
      column("Entered", "Time"),
      column("Terminal", "LTerm"),
      column("User", "User"),
      column("Segments", "Segments", "number"),
      column("Text", "Text", "data"),
    ],
    (_, index) => String(index),
    "No message waits.",
  );
  const pages = pager(load);
  async function load() {
    const reply = await command(query + (pages.start() ? ` AFTER(${pages.start()})` : ""));
    if (reply.rc !== 0) throw new Error(reply.text.join("\n"));
    listing.show(reply.rows);
    pages.loaded(/^There are more.*AFTER\((.+?)\)/.exec(reply.text.at(-1) ?? "")?.[1] ?? null);
  }
  return { element: listing.element, buttons: pages.buttons, load };
}

/**
 * @param {string} code
 * @returns {import("./pages.js").View}
 */
function one(code) {
  const summary = codeTable();
  const waiting = messages(`QRY MESSAGE NAME(${code})`);
  const suspended = messages(`QRY MESSAGE NAME(${code}) STATUS(SUSPEND)`);
  const aside = card("Suspended messages", suspended.buttons, suspended.element);
  aside.hidden = true;
  async function load() {
    const found = await codes(code);
    summary.show(found);
    aside.hidden = !found[0]?.LSuspCnt;
    await Promise.all([waiting.load(), aside.hidden || suspended.load()]);
  }
  const question = `This stops ${code} and discards every message that waits for it, for good.`;
  const purge = [`UPD TRAN NAME(${code}) STOP(Q,SCHD)`, `/DEQUEUE TRAN ${code} PURGE`];
  const discard = button("Discard all", () => perform(purge, question), "danger");
  return {
    content: [
      card("State", [], summary.element),
      card("Waiting messages", [discard, ...waiting.buttons], waiting.element),
      aside,
    ],
    refresh: load,
  };
}

/** @type {import("./pages.js").Page} */
export const queues = {
  id: "queues",
  title: "Queues",
  open: (code) => (code ? one(code) : all()),
  alarms: (now) =>
    now.transactions.filter((/** @type {Row} */ row) => row.waiting > 0 && !row.is_schedulable)
      .length,
};
