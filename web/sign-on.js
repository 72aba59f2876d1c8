// The form that asks for a user and a password.

import { signOn } from "./api.js";
import { byId, html } from "./dom.js";
import { button, card, onEnter } from "./widgets.js";

/**
 * Shows the form in place of the page, until someone has signed on.
 * @returns {Promise<void>}
 */
export function askForSignOn() {
  const user = html("input", { placeholder: "User", "aria-label": "User", maxlength: 8 });
  const password = html("input", {
    type: "password",
    placeholder: "Password",
    "aria-label": "Password",
    autocomplete: "current-password",
  });
  const problem = html("p", { class: "failed", role: "alert" });
  return new Promise((resolve) => {
    async function submit() {
      const typed = password.value;
      password.value = "";
      await signOn(user.value.trim(), typed).then(resolve, (error) => {
        problem.textContent = `Not signed on: ${error.message}`;
      });
    }
    onEnter(user, async () => password.focus());
    onEnter(password, submit);
    const line = html("div", { class: "bar" }, user, password, button("Sign on", submit));
    byId("page").replaceChildren(
      html("h1", {}, "Sign on"),
      card("Who are you?", [], line, problem),
    );
    user.focus();
  });
}
