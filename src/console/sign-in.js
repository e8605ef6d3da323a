import { ApiError, signIn } from "./api.js";
import { field, input, tickField } from "./dialog.js";
import { errorNotice, fill, h, notice, pageHeading } from "./dom.js";

/** @param {() => void} signedIn @returns {import("./dom.js").Child[]} */
export function signInPage(signedIn) {
  const key = input({ type: "password", required: true, autofocus: true, autocomplete: "current-password" });
  const keep = input({ type: "checkbox" });
  const problem = h("div", {});

  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    const refused = notice("That is not the master key or an admin key of this service.", "bad");
    if (/[^ -~]/.test(key.value.trim())) return fill(problem, refused);
    try {
      await signIn(key.value.trim(), keep.checked);
      signedIn();
    } catch (error) {
      fill(problem, error instanceof ApiError && error.status === 403 ? refused : errorNotice(error));
    }
  };
  const form = h(
    "form",
    { className: "card sign-in", onsubmit },
    pageHeading("Sign in"),
    field("Access key", key, "The master key, an admin key, or a bearer token."),
    tickField(
      "Stay signed in for this tab",
      keep,
      "The browser keeps the key until the tab is closed. Otherwise a reload signs you out.",
    ),
    problem,
    h("button", { type: "submit", className: "primary" }, "Sign in"),
    h("p", { className: "muted footnote" }, "No key? Run ", h("code", {}, "policy-keys recover"), " on the server."),
  );
  return [form];
}
