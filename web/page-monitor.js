import { here, rows } from "./api.js";
import { html } from "./dom.js";
import { badge, button, card, commandTable, perform } from "./widgets.js";

const SHOWN_EVENTS = 200;

/** @type {import("./pages.js").Page} */
export const monitor = {
  id: "monitor",
  title: "Monitor and trace",
  open() {
    const start = button("Record for a minute", () =>
      perform([here("/TRACE SET ON MONITOR INTERVAL 60")]),
    );
    const stop = button("Stop", () => perform([here("/TRACE SET OFF MONITOR")]));
    const [state, reports] = [badge(""), html("div")];
    /** @type {Map<string, ReturnType<typeof commandTable>>} */
    const tables = new Map();
    const code = html("input", {
      placeholder: "Transaction code",
      "aria-label": "Code",
      maxlength: 8,
    });
    const name = () => code.value.replace(/[^A-Za-z0-9@#$*%]/g, "") || "ALL";
    const trace = button("Trace", () => perform([here(`/TRACE SET ON TRAN ${name()}`)]));
    const untrace = button("Stop tracing", () => perform([here("/TRACE SET OFF TRAN ALL")]));
    const events = commandTable("Nothing has been traced.");
    const hint = html(
      "p",
      { class: "faint" },
      "Times are in microseconds. Recording slows the system.",
    );
    return {
      content: [
        card("Monitor", [state, start, stop], hint, reports),
        card("Trace", [code, trace, untrace], events.element),
      ],
      async refresh() {
        const [active, recorded, traced] = await Promise.all(
          ["/DISPLAY TRACE", "/DISPLAY MONITOR", "QRY TRACE"].map(rows),
        );
        start.disabled = active.some((row) => row.Trace === "MONITOR");
        stop.disabled = !start.disabled;
        untrace.disabled = !active.some((row) => row.Trace === "TRAN");
        state.textContent = start.disabled ? "recording" : "";
        const titles = [...new Set(recorded.map((row) => row.Report))];
        if (titles.join() !== [...tables.keys()].join()) {
          tables.clear();
          for (const title of titles) tables.set(title, commandTable(""));
          const each = [...tables].flatMap(([title, { element }]) => [
            html("h3", {}, title),
            element,
          ]);
          reports.replaceChildren(...each);
        }
        for (const [title, { show }] of tables)
          show(recorded.filter((row) => row.Report === title));
        events.show(traced.slice(-SHOWN_EVENTS));
      },
    };
  },
};
