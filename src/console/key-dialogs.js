// Everything that is done to a key that is in a keyset.

import { path } from "./api.js";
import { NOTHING_CHANGED, openDialog } from "./dialog.js";
import { h, notice } from "./dom.js";
import { dateField, onlyChanged } from "./fields.js";
import { withFreshKeyset } from "./keyset-guard.js";
import { fromField } from "./time.js";
import { areEqual, differences, valueText } from "./wording.js";

/**
 * @typedef {import("./api.js").Key} Key
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./dialog.js").Attempt} Attempt
 * @typedef {import("./dialog.js").Outcome} Outcome
 */

/** @param {Keyset} shown @param {string} kid @param {(key: Key, guard: import("./keyset-guard.js").KeysetGuard) => void} open */
export function withFreshKey(shown, kid, open) {
  withFreshKeyset(shown, ({ keys }, guard) => {
    const key = keys.find((each) => each.kid === kid);
    if (!key) throw new Error("the keyset no longer has that key");
    open(key, guard);
  });
}

/** @param {Keyset} keyset @param {Key} shown */
export function editDates(keyset, shown) {
  withFreshKey(keyset, shown.kid, (key, guard) => {
    const [nbfField, nbf] = dateField("Not before", "When it becomes active. Empty clears it.", key.nbf);
    const [expField, exp] = dateField(
      "Expires",
      "When it stops being active. Its tokens verify until they run out.",
      key.exp,
    );
    const changed = onlyChanged(() => ({ nbf: fromField(nbf.value), exp: fromField(exp.value) }));
    /** @param {Attempt} attempt @returns {Promise<Outcome>} */
    const submit = async (attempt) => {
      const wanted = changed();
      if (Object.keys(wanted).length === 0) return NOTHING_CHANGED;
      const saved = await attempt.make(keyChange(keyset, key, wanted), { alsoAsk: ["activeKeyChanges"] });
      const overruled = Object.entries(wanted).filter(([name, value]) => !areEqual(saved[name], value));
      if (overruled.length === 0) return { message: "The dates are changed.", warnings: saved.warnings };
      const dates = overruled.map(([name]) => `'${name}' is ${valueText(name, saved[name])}`).join(", and ");
      const message = `The rotation policy sets this key's dates, so ${dates}. Turn rotation off to choose them yourself.`;
      return { message, tone: "warn", warnings: saved.warnings };
    };
    openDialog({ title: "Change dates", action: "Save", guard, submit }, h("code", {}, key.kid), nbfField, expField);
  });
}

/** @param {Keyset} keyset @param {Key} shown @param {"enabled" | "disabled"} status */
export function setStatus(keyset, shown, status) {
  withFreshKey(keyset, shown.kid, (key, guard) => {
    const change = keyChange(keyset, key, { status });
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      const { warnings } = await attempt.make(change);
      return { message: `The key ${key.kid} is ${status}.`, warnings };
    };
    const [action, effect] =
      status === "disabled"
        ? [
            "Disable",
            "It leaves the JWKS, and its tokens stop verifying and decrypting at once. You can enable it again.",
          ]
        : ["Enable", "It is trusted again, and can become active. Never enable a key that has leaked."];
    openDialog(
      { title: `${action} this key?`, action, dangerous: status === "disabled", guard, opensWith: [change], submit },
      h("code", {}, key.kid),
      h("p", {}, effect),
    );
  });
}

/** @param {Keyset} keyset @param {Key} key @param {object} body @returns {import("./dialog.js").Change} */
function keyChange(keyset, key, body) {
  return { method: "PATCH", target: path`v1/keysets/${keyset.id}/keys/${key.kid}`, body };
}

/** @param {Keyset} keyset @param {Key} active */
export function rotate(keyset, active) {
  const effect = "The next key becomes active now. Tokens of the outgoing key keep working until they run out.";
  handOver(keyset, active, { kid: active.kid }, { title: "Rotate now?", action: "Rotate" }, effect);
}

/** @param {Keyset} keyset @param {Key} key */
export function makeActive(keyset, key) {
  const effect = "It becomes active now. Tokens of the outgoing key keep working until they run out.";
  handOver(keyset, key, { to: key.kid }, { title: "Make this key active?", action: "Activate" }, effect);
}

/** @param {Keyset} keyset @param {Key} active */
export function revoke(keyset, active) {
  const effect =
    "Another key becomes active and this one is disabled, in one step. Every token that it signed stops verifying. " +
    "If no other key can be had, use Disable.";
  handOver(
    keyset,
    active,
    { kid: active.kid, revoke: true },
    { title: "Revoke the active key?", action: "Revoke", dangerous: true },
    effect,
  );
}

/**
 * `body` names a key that the admin saw, so a stale page cannot revoke its successor.
 * @param {Keyset} keyset @param {Key} shown @param {object} body
 * @param {{ title: string, action: string, dangerous?: boolean }} options @param {string} effect
 */
function handOver(keyset, shown, body, options, effect) {
  withFreshKey(keyset, shown.kid, (key, guard) => {
    const change = { method: "POST", target: path`v1/keysets/${keyset.id}/rotate`, body };
    /** @param {Key} successor */
    const explain = (successor) => {
      const before = guard.seen.value.keys.find(({ kid }) => kid === successor.kid);
      const changes = before
        ? differences({ nbf: before.nbf, exp: before.exp }, { nbf: successor.nbf, exp: successor.exp })
        : [];
      return (
        changes.length > 0 && notice(`The dates of the key that takes over change. ${changes.join(". ")}.`, "plain")
      );
    };
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      const active = await attempt.make(change, { explain });
      return { message: `The active key is now ${active.kid}.`, warnings: active.warnings };
    };
    openDialog(
      { ...options, guard, opensWith: [change, { explain }], submit },
      h("code", {}, key.kid),
      h("p", {}, effect),
    );
  });
}
