import { command } from "./api.js";
import { html } from "./dom.js";
import { button, card, confirmed, onEnter } from "./widgets.js";

const KEPT_COMMANDS = 100;
/** The verbs that only show or start something. Every other command asks first. */
const HARMLESS = /^(\/?(DIS|STA|UNL|TRA)[A-Z]*|QRY|QUERY|\/?HELP|\?)(\s|$)/i;
/** Whatever follows this in a command is neither shown nor recalled. */
const SECRET = /(PASSWORD\s*\(|^\/?SIG\w*\s).*/i;

// These outlive the page, so that a look at another one loses nothing.
const transcript = html("div", { class: "transcript", role: "log", tabindex: 0 });
/** @type {string[]} */
const entered = [];

/** @param {string} text */
async function enter(text) {
  const output = html("span", {}, "…");
  const echo = `> ${text.replace(SECRET, "$1…")}\n`;
  transcript.append(html("pre", {}, html("span", { class: "entered" }, echo), output));
  if (transcript.children.length > KEPT_COMMANDS) transcript.firstChild?.remove();
  const reply = await command(text).catch((error) => ({ rc: 1, text: [error.message] }));
  output.textContent = reply.text.join("\n");
  output.className = reply.rc === 0 ? "" : "failed";
  transcript.scrollTop = transcript.scrollHeight;
}

/** @type {import("./pages.js").Page} */
export const commands = {
  id: "commands",
  title: "Command line",
  open() {
    const input = html("input", {
      class: "wide",
      placeholder: "/DISPLAY STATUS, or HELP",
      "aria-label": "Command",
      autocomplete: "off",
      spellcheck: "false",
    });
    let recalled = entered.length;
    async function submit() {
      const text = input.value.trim();
      const question = "This command may stop or discard work.";
      const shown = text.replace(SECRET, "$1…");
      if (!text || !(HARMLESS.test(text) || (await confirmed(question, [shown])))) return;
      if (shown === text) entered.push(text);
      entered.splice(0, entered.length - KEPT_COMMANDS);
      [input.value, recalled] = ["", entered.length];
      await enter(text);
    }
    onEnter(input, submit);
    input.addEventListener("keydown", (event) => {
      const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
      if (!step) return;
      event.preventDefault();
      recalled = Math.max(0, Math.min(entered.length, recalled + step));
      input.value = entered[recalled] ?? "";
    });
    const line = html("div", { class: "bar" }, input, button("Enter", submit));
    const help = button("Help", () => enter("HELP"));
    return { content: [card("Operator commands", [help], transcript, line)], focus: input };
  },
};
