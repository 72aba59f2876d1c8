// The system's HTTP routes.

/** @typedef {Record<string, any>} Row */
/** @typedef {{rc: number, text: string[], rows: Row[]}} Reply */

// The token lives in this tab's own storage. No cookie is set, so no other site can borrow it.
const STORED = "downey-session";

/** @type {{user: string, authorization: string} | null} */
let session = JSON.parse(sessionStorage.getItem(STORED) ?? "null");

/** The system wants a sign-on. */
export class SignedOff extends Error {}

export function signedOnUser() {
  return session?.user;
}

/** @returns {Record<string, string>} */
export function credentials() {
  return session ? { Authorization: session.authorization } : {};
}

/**
 * @param {string} user
 * @param {string} password
 */
export async function signOn(user, password) {
  const bytes = new TextEncoder().encode(`${user}:${password}`);
  session = { user, authorization: `Basic ${btoa(String.fromCharCode(...bytes))}` };
  try {
    const granted = await request("/v1/sign-on", {});
    session = { user: granted.user, authorization: `Bearer ${granted.token}` };
    sessionStorage.setItem(STORED, JSON.stringify(session));
  } catch (error) {
    // An alternate can store no session, so there the password stays in this page's memory.
    if (!(error instanceof SignedOff)) return;
    session = null;
    throw error;
  }
}

export async function signOff() {
  await request("/v1/sign-off", {}).catch(() => undefined);
  sessionStorage.removeItem(STORED);
  location.reload();
}

/**
 * Gives the JSON answer, or throws the problem's detail.
 * @param {string} path
 * @param {object} [body] makes it a POST
 * @returns {Promise<any>}
 */
export async function request(path, body) {
  const headers = { "Content-Type": "application/json", ...credentials() };
  const options = body ? { method: "POST", headers, body: JSON.stringify(body) } : { headers };
  const response = await fetch(path, options).catch(() => {
    throw new Error("The system does not answer.");
  });
  const answer = await response.json().catch(() => ({}));
  if (response.status === 401) throw new SignedOff(answer.detail);
  if (!response.ok) throw new Error(answer.detail ?? `The system answered ${response.status}.`);
  return answer;
}

/**
 * @param {string} text
 * @param {number} [patience] in milliseconds
 * @returns {Promise<Reply>}
 */
export function command(text, patience) {
  return request("/v1/commands", { command: text, timeout_ms: patience });
}

/** The member of a plex whose counters the pages show; empty for any other system. */
let member = "";

/** @param {Row} status */
export function noteStatus(status) {
  member = status.plex ? status.id : "";
}

/**
 * The command, for that member alone.
 * @param {string} text
 */
export function here(text) {
  return member ? `${text} ROUTE(${member})` : text;
}

/** The return code of an answer that is only incomplete. */
const WARNING = 4;

/**
 * The system's own rows of a query. It throws if the query fails.
 * @param {string} text
 */
export async function rows(text) {
  const reply = await command(here(text));
  if (reply.rc > WARNING) throw new Error(reply.text.join("\n"));
  return reply.rows;
}
