import { ApiError, call, setCredential } from "./api.js";
import { field, input } from "./dialog.js";
import { errorNotice, fill, h, notice, pageHeading } from "./dom.js";

/** @param {() => void} signedIn @returns {import("./dom.js").Child[]} */
export function signInPage(signedIn) {
  const key = input({ type: "password", required: true, autofocus: true, autocomplete: "current-password" });
  const problem = h("div", {});

  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    const refused = notice("That is not the master key or an admin key of this service.", "bad");
    if (/[^ -~]/.test(key.value.trim())) return fill(problem, refused);
    setCredential(key.value.trim());
    try {
      await call("GET", "v1/keysets?$top=0");
      signedIn();
    } catch (error) {
      setCredential("");
      fill(problem, error instanceof ApiError && error.status === 403 ? refused : errorNotice(error));
    }
  };
  const form = h(
    "form",
    { className: "card sign-in", onsubmit },
    pageHeading("Sign in"),
    field(
      "Access key",
      key,
      "The master key, an admin key, or a bearer token. It is forgotten when you reload or leave.",
    ),
    problem,
    h("button", { type: "submit", className: "primary" }, "Sign in"),
    h("p", { className: "muted footnote" }, "No key? Run ", h("code", {}, "policy-keys recover"), " on the server."),
  );
  return [form];
}
