import { isRefusal, signIn } from "./api.js";
import { field, input, tickField } from "./fields.js";
import { button, errorNotice, fill, h, notice, pageHeading } from "./dom.js";
import { beginSso, hasSso } from "./sso.js";

/**
 * @param {() => void} signedIn
 * @param {string} [why] What ended the last sign-in, or kept it from beginning.
 * @returns {import("./dom.js").Child[]}
 */
export function signInPage(signedIn, why) {
  const key = input({ type: "password", required: true, autofocus: !hasSso, autocomplete: "current-password" });
  const keep = input({ type: "checkbox" });
  const problem = h("div", {}, why && notice(why, "bad"));

  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    const value = key.value.trim();
    const refused = notice("That is not an access key of this service, or it has expired.", "bad");
    if (/[^ -~]/.test(value)) return fill(problem, refused);
    try {
      await signIn(value, keep.checked);
      signedIn();
    } catch (error) {
      fill(problem, isRefusal(error) && !value.includes(".") ? refused : errorNotice(error));
    }
  };
  const leave = () => beginSso(keep.checked).catch((error) => fill(problem, errorNotice(error)));

  const form = h(
    "form",
    { className: "card sign-in", onsubmit },
    pageHeading("Sign in"),
    problem,
    hasSso && button("Sign in with single sign-on", leave, "primary"),
    field("Access key", key, "The master key, an admin or role key, or a bearer token."),
    tickField(
      "Stay signed in for this tab",
      keep,
      "The browser keeps the credential until the tab is closed. Otherwise a reload signs you out.",
    ),
    h("button", { type: "submit", className: hasSso ? "" : "primary" }, "Sign in"),
    !hasSso &&
      h("p", { className: "muted footnote" }, "No key? Run ", h("code", {}, "policy-keys recover"), " on the server."),
  );
  return [form];
}
