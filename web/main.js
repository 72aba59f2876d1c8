// The frame: the menu, the page that the address names, and the refresh of each second.

import { SignedOff, signedOnUser, signOff } from "./api.js";
import { byId, html } from "./dom.js";
import { count } from "./format.js";
import { live, takeReading } from "./live.js";
import { pages } from "./pages.js";
import { askForSignOn } from "./sign-on.js";
import { badge, button, link } from "./widgets.js";

const REFRESH_MS = 1000;

const menu = pages.map((page) => {
  const [entry, alarm] = [link(page.title, page.id), badge("", "bad")];
  entry.append(alarm);
  return { page, entry, alarm };
});

/** @type {{view: import("./pages.js").View, problem: HTMLElement, busy: boolean}} */
let current;

let isSigningOn = false;

function open() {
  if (isSigningOn) return;
  const [id, encoded = ""] = location.hash.slice(1).split("/");
  const page = pages.find((page) => page.id === id) ?? pages[0];
  // A subject goes into commands, and anyone can write a link, so it is a name or nothing.
  const name = encoded.replace(/%(23|24|40)/g, decodeURIComponent).toUpperCase();
  const subject = /^[A-Z0-9@#$]{1,8}$/.test(name) ? name : "";
  for (const { page: listed, entry } of menu) entry.ariaCurrent = listed === page ? "page" : null;
  const problem = html("pre", { class: "card failed", role: "alert", hidden: "" });
  current = { view: page.open(subject), problem, busy: false };
  const heading = html("h1", {}, subject ? `${page.title} / ${subject}` : page.title);
  byId("page").replaceChildren(heading, problem, ...current.view.content);
  current.view.focus?.focus();
  refreshPage();
}

/** A command may wait at the gate, so a page's refresh holds up nothing but its next one. */
async function refreshPage() {
  const shown = current;
  if (shown.busy || !live.now) return;
  shown.busy = true;
  try {
    await shown.view.refresh?.(live.now);
    shown.problem.hidden = true;
  } catch (error) {
    shown.problem.textContent = /** @type {Error} */ (error).message;
    shown.problem.hidden = false;
  }
  shown.busy = false;
}

function showUser() {
  const user = signedOnUser();
  byId("user").replaceChildren(...(user ? [button(`Sign off ${user}`, signOff)] : []));
}

async function signOnAndGoOn() {
  [isSigningOn, byId("outage").hidden, byId("role").textContent] = [true, true, "signed off"];
  const earlier = signedOnUser();
  byId("user").replaceChildren();
  await askForSignOn();
  // Pages remember what they have shown, and that is not the next user's to see.
  if (earlier && earlier !== signedOnUser()) return location.reload();
  isSigningOn = false;
  showUser();
  open();
  setTimeout(tick);
}

async function tick() {
  try {
    const now = await takeReading();
    document.title = `${now.status.id} · Downey`;
    byId("system").textContent = now.status.id;
    byId("role").textContent = now.status.role + (now.status.protected ? ", protected" : "");
    for (const { page, alarm } of menu) {
      const alarms = page.alarms?.(now);
      alarm.textContent = alarms ? count(alarms) : "";
    }
    byId("outage").hidden = true;
    if (!document.hidden) refreshPage();
  } catch (error) {
    if (error instanceof SignedOff) return signOnAndGoOn();
    const { message } = /** @type {Error} */ (error);
    byId("outage").textContent = `${message} What you see is from its last answer.`;
    byId("outage").hidden = false;
    byId("role").textContent = "unreachable";
  }
  setTimeout(tick, REFRESH_MS);
}

document.querySelector("nav")?.append(...menu.map(({ entry }) => entry));
addEventListener("hashchange", open);
showUser();
open();
tick();
