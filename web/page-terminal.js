// A 3270 display. The system keeps the screen; this page draws it, and sends what is typed.

import { credentials, request } from "./api.js";
import { html } from "./dom.js";
import { attempt, button, card, onEnter } from "./widgets.js";

/** @typedef {import("./api.js").Row} Row */

const RETRY_MS = 1000;
const LINE_HEIGHT_EM = 1.35;
const FUNCTION_KEYS = Array.from({ length: 24 }, (_, index) => `PF${index + 1}`);
const MODELS = { 2: "24 × 80", 3: "32 × 80", 4: "43 × 80", 5: "27 × 132" };

// These outlive the page, so that a look at another one keeps the session.
const glass = html("div", { class: "glass", tabindex: 0, "aria-label": "Screen" });
const state = html("pre", { role: "status" }, "Not connected");
const name = html("input", { placeholder: "Any LU name", "aria-label": "LU name", maxlength: 8 });
const sizes = Object.entries(MODELS).map(([value, size]) => html("option", { value }, size));
const model = html("select", { "aria-label": "Screen size" }, ...sizes);
/** @type {Row | undefined} */
let screen;
/**
 * One for each line that an open field lies on.
 * @type {{field: number, address: number, input: HTMLInputElement}[]}
 */
let inputs = [];
/** @type {Set<number>} */
const modified = new Set();

/** @param {Row} next */
function show(next) {
  const isSame = screen?.id === next.id;
  if (isSame && next.writes < screen?.writes) return;
  const keepsTyping = isSame && next.form === screen?.form;
  const isDrawn = keepsTyping && next.writes === screen?.writes;
  screen = next.closed ? undefined : next;
  const keyboard = next.locked ? "Waiting for the system" : "Ready";
  state.textContent = `${next.terminal}  ${next.closed ? "Not connected" : keyboard}`;
  if (next.closed) glass.replaceChildren();
  else if (!isDrawn) draw(next, keepsTyping);
}

/**
 * @param {Row} picture
 * @param {boolean} keepsTyping
 */
function draw({ fields, lines, columns, cursor }, keepsTyping) {
  const hadFocus = glass.contains(document.activeElement);
  const place = keepsTyping ? (cursorAddress() ?? cursor) : cursor;
  if (!keepsTyping) modified.clear();
  const typed = inputs.filter(({ field }) => modified.has(field));
  inputs = [];
  glass.replaceChildren();
  glass.style.width = `${columns}ch`;
  glass.style.height = `${lines * LINE_HEIGHT_EM}em`;
  for (const field of fields) {
    const looks = [field.bright && "bright", field.colour, field.highlight].filter(Boolean);
    for (let done = 0, width = 0; done < field.length; done += width) {
      const address = (field.address + done) % (lines * columns);
      width = Math.min(field.length - done, columns - (address % columns));
      const text = field.text.slice(done, done + width);
      const kept = typed.find((earlier) => earlier.address === address)?.input.value;
      const part = field.protected
        ? html("span", {}, text)
        : inputFor(field, address, width, kept ?? text.trimEnd());
      part.classList.add(...looks);
      part.style.left = `${address % columns}ch`;
      part.style.top = `${Math.floor(address / columns) * LINE_HEIGHT_EM}em`;
      part.style.width = `${width}ch`;
      glass.append(part);
    }
  }
  if (keepsTyping && !hadFocus) return;
  const target = inputs.find(({ address, input }) => address + input.maxLength > place);
  (target?.input ?? glass).focus();
  const offset = Math.max(0, place - (target?.address ?? 0));
  target?.input.setSelectionRange(offset, offset);
}

/**
 * @param {Row} field
 * @param {number} address
 * @param {number} width
 * @param {string} value
 */
function inputFor(field, address, width, value) {
  const input = html("input", {
    type: field.hidden ? "password" : "text",
    inputmode: field.numeric ? "decimal" : "text",
    maxlength: width,
    "aria-label": `Field at ${address}`,
    autocomplete: "off",
    spellcheck: "false",
  });
  input.value = value;
  input.addEventListener("input", () => modified.add(field.address));
  // Typing replaces what is there, as it does on a terminal.
  input.addEventListener("beforeinput", ({ inputType }) => {
    const { selectionStart: start, selectionEnd: end } = input;
    if (inputType === "insertText" && start !== null && start === end) {
      input.setSelectionRange(start, start + 1);
    }
  });
  inputs.push({ field: field.address, address, input });
  return input;
}

function cursorAddress() {
  const focused = inputs.find(({ input }) => input === document.activeElement);
  return focused && focused.address + (focused.input.selectionStart ?? 0);
}

/** @param {string} key */
async function press(key) {
  if (!screen) throw new Error("Connect first.");
  /** @type {Record<number, string>} */
  const fields = {};
  for (const { field, input } of inputs.filter(({ field }) => modified.has(field))) {
    fields[field] = (fields[field] ?? "") + input.value;
  }
  state.textContent = `${screen.terminal}  Waiting for the system`;
  const body = { key, form: screen.form, cursor: cursorAddress(), fields };
  show(await request(`/v1/screens/${screen.id}/keys`, body));
}

/** Follows a session. After a restart or a takeover it takes that up again, under the same name. */
async function follow(/** @type {string} */ terminal) {
  const isOurs = () => screen?.terminal === terminal;
  while (screen && isOurs()) {
    const again = { terminal, model: Number(model.value) };
    const next = await request(`/v1/screens/${screen.id}?after=${screen.writes}`).catch(reopen);
    if (next && isOurs()) show(next);
    async function reopen() {
      if (isOurs()) state.textContent = `${terminal}  Connecting again`;
      await new Promise((resume) => setTimeout(resume, RETRY_MS));
      return isOurs() && request("/v1/screens", again).catch(() => undefined);
    }
  }
}

async function connect() {
  if (screen) throw new Error("Disconnect first.");
  const wanted = { terminal: name.value.trim() || undefined, model: Number(model.value) };
  const opened = await request("/v1/screens", wanted);
  show(opened);
  follow(opened.terminal);
}

async function disconnect() {
  if (!screen) return;
  const body = JSON.stringify({ key: "DISCONNECT" });
  const path = `/v1/screens/${screen.id}/keys`;
  show({ ...screen, closed: true });
  const options = { method: "POST", headers: credentials(), body, keepalive: true };
  await fetch(path, options).catch(() => undefined);
}

glass.addEventListener("keydown", (event) => {
  const number = Number(/^F(\d+)$/.exec(event.key)?.[1]) + (event.shiftKey ? 12 : 0);
  const named = { Enter: "ENTER", Escape: "CLEAR", PageDown: "PA1" }[event.key];
  const key = named ?? FUNCTION_KEYS[number - 1];
  if (!key) return;
  event.preventDefault();
  attempt(() => press(key));
});
onEnter(name, connect);
addEventListener("pagehide", disconnect);

/** @param {string[]} keys */
function keyBar(keys) {
  const bar = html("div", { class: "bar keys" }, ...keys.map((it) => button(it, () => press(it))));
  // The cursor stays in its field.
  bar.addEventListener("mousedown", (event) => event.preventDefault());
  return bar;
}

/** @type {import("./pages.js").Page} */
export const terminal = {
  id: "terminal",
  title: "Terminal",
  open() {
    const controls = [name, model, button("Connect", connect), button("Disconnect", disconnect)];
    const keys = [
      ["ENTER", "CLEAR", "PA1", "PA2", "PA3"],
      FUNCTION_KEYS.slice(0, 12),
      FUNCTION_KEYS.slice(12),
    ];
    const display = html("div", { class: "display" }, glass, state);
    return {
      content: [card("3270 display", controls, display, ...keys.map(keyBar))],
      focus: screen ? (inputs[0]?.input ?? glass) : name,
    };
  },
};
