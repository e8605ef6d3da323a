// Creating, changing and deleting access keys.

import { call, path, replaceCredential, signedIn } from "./api.js";
import { conflict } from "./consent.js";
import { NOTHING_CHANGED, openDialog, whenLoaded } from "./dialog.js";
import { copyButton, copyableFact, fact, h, notice } from "./dom.js";
import { expiryField, field, input, keysetField, onlyChanged, select } from "./fields.js";
import { LIMITS_DEPTH, bodyWith, doubtAbout, limitsField, mergedJson, unlessNull } from "./limits.js";
import { isSigner, roleField } from "./role-field.js";
import { EVERYWHERE, may, scopeOf } from "./roles.js";
import { differences } from "./wording.js";

/**
 * @typedef {import("./api.js").AccessKey} AccessKey
 * @typedef {import("./dialog.js").Attempt} Attempt
 */

/** @type {Record<string, string>} */
export const POWERS = {
  master: "Everything",
  admin: "Manages and uses all keysets",
  keyset: "Uses one keyset",
  role: "Has a role",
  host: "Uses every keyset",
  query: "Reads active keys, verifies",
  metrics: "Reads metrics",
};

/** @param {{ kind: string, role?: string }} key @returns {boolean} */
export function takesLimits({ kind, role }) {
  return kind === "host" || kind === "keyset" || (kind === "role" && isSigner(role));
}

/** @param {AccessKey} key @returns {string} */
export function scopeOfKey({ keyset, role }) {
  return keyset ?? scopeOf(role ?? "");
}

/** @param {AccessKey} key @returns {string} */
export function nameOf(key) {
  return key.name ?? key.id;
}

/** @param {AccessKey} key @returns {string} Many keys are named "default". */
export function describe(key) {
  return `${key.kind} key ${nameOf(key)}${key.keyset ? ` of ${key.keyset}` : ""}`;
}

/** @param {{ kind: string, keyset?: string }} key @returns {Promise<AccessKey[]>} Its like, as they are now, without their values. */
async function peersOf({ kind, keyset }) {
  return (await call("GET", path`v1/access-keys?values=false&kind=${kind}` + (keyset ? path`&keyset=${keyset}` : "")))
    .value;
}

/** @param {AccessKey} shown @returns {Promise<AccessKey>} */
async function fresh(shown) {
  const key = (await peersOf(shown)).find(({ id }) => id === shown.id);
  if (!key) throw new Error(`the ${describe(shown)} has been deleted`);
  return key;
}

/** @param {string} [owner] The keyset that it is likely for. */
export function create(owner = "") {
  const kinds = may("own", EVERYWHERE) ? ["keyset", "role", "host", "query", "metrics"] : ["keyset", "role"];
  const kind = select(kinds.map((name) => [name, `${name}: ${POWERS[name].toLowerCase()}`]));
  const [name, keyset] = [input({ required: true, maxLength: 128 }), input({ required: true, value: owner })];
  const [roleFields, role] = roleField();
  const [limitsFields, limits] = limitsField(undefined);
  const [expField, exp] = expiryField();
  const [ofKeyset, ofRole, ofSigner] = [keysetField("Keyset", keyset), roleFields, limitsFields].map((part) =>
    h("fieldset", { className: "stack" }, part),
  );
  const showWhatApplies = () => {
    ofKeyset.disabled = ofKeyset.hidden = kind.value !== "keyset";
    ofRole.disabled = ofRole.hidden = kind.value !== "role";
    ofSigner.disabled = ofSigner.hidden = !takesLimits({ kind: kind.value, role: role() });
  };
  kind.onchange = ofRole.onchange = showWhatApplies;
  showWhatApplies();
  /** The ids of the keys that were there before a request was lost. @type {string[]} */
  let earlier = [];

  /** @param {Attempt} attempt */
  const submit = async (attempt) => {
    const members = {
      kind: kind.value,
      name: name.value.trim(),
      keyset: ofKeyset.hidden ? undefined : keyset.value.trim(),
      role: ofRole.hidden ? undefined : role(),
      exp: exp() ?? undefined,
    };
    const wanted = ofSigner.hidden ? undefined : unlessNull(limits());
    if (!ofSigner.hidden) attempt.ask(doubtAbout(JSON.parse(wanted ?? "null")));
    const namesakes = (await peersOf(members).catch(() => [])).filter(({ name }) => name === members.name);
    if (!attempt.wasLost) earlier = namesakes.map(({ id }) => id);
    if (namesakes.some(({ id }) => !earlier.includes(id))) {
      throw new Error("a key of that name is there now, so your earlier attempt made it; regenerate it to get a value");
    }
    /** @type {AccessKey & { warnings?: import("./api.js").Warning[] }} */
    const key = await attempt.send({
      method: "POST",
      target: "v1/access-keys",
      body: bodyWith(members, { limits: wanted }),
    });
    // An older release passes over both members, and makes a key that may sign anything for good.
    if ((wanted && !key.limits) || key.exp !== members.exp) {
      await call("DELETE", path`v1/access-keys/${key.id}`);
      throw new Error(
        "the service did not take the limits or the expiry, so the key was deleted again; upgrade every replica first",
      );
    }
    return {
      message: `The ${describe(key)} is created. This is its value:`,
      detail: await howToUse(key),
      warnings: key.warnings,
    };
  };
  openDialog(
    { title: "New access key", action: "Create", submit },
    field("Kind", kind),
    ofKeyset,
    ofRole,
    field("Name", name, "Such as the service that will hold it."),
    expField,
    ofSigner,
  );
}

/** @param {AccessKey} shown */
export function edit(shown) {
  whenLoaded(fresh(shown), (key) => {
    const limitsAtFirst = key.limits;
    const [limitsFields, limits] = limitsField(key.limits);
    const [expField, exp] = expiryField(key.exp);
    const changed = onlyChanged(() => ({ exp: JSON.stringify(exp()), limits: limits() }));
    /** @param {Attempt} attempt */
    const submit = async (attempt) => {
      const wanted = changed();
      if (Object.keys(wanted).length === 0) return NOTHING_CHANGED;
      if (wanted.limits) {
        wanted.limits = mergedJson(limitsAtFirst, wanted.limits, key.limits, LIMITS_DEPTH);
        attempt.ask(doubtAbout(JSON.parse(wanted.limits)));
      }
      // An access key has no ETag, so this is as near to the change as a look at it can be.
      const [before, current] = [key, await fresh(key)];
      const crossed = differences(
        { exp: before.exp, limits: before.limits },
        { exp: current.exp, limits: current.limits },
      );
      key = current;
      if (crossed.length > 0) throw conflict("access key", crossed);
      const { warnings } = await attempt.send({
        method: "PATCH",
        target: path`v1/access-keys/${key.id}`,
        body: bodyWith({}, wanted),
      });
      return { message: `The ${describe(key)} is saved.`, warnings };
    };
    openDialog(
      { title: `Edit the ${describe(key)}`, action: "Save", submit },
      expField,
      takesLimits(key) && limitsFields,
    );
  });
}

/** @param {AccessKey} key @returns {boolean} */
function isInUseHere({ kind, name }) {
  return signedIn()?.actor === `${kind}:${name}`;
}

/** @param {AccessKey} key */
export function regenerate(key) {
  /** @param {Attempt} attempt */
  const submit = async (attempt) => {
    /** @type {AccessKey} */
    const renewed = await attempt.send({ method: "POST", target: path`v1/access-keys/${key.id}/regenerate` });
    if (isInUseHere(key)) replaceCredential(renewed.key ?? "");
    return { message: `The ${describe(key)} has a new value:`, detail: await howToUse(renewed) };
  };
  const effect = h("p", {}, "Whoever uses the old value is locked out at once.");
  openDialog(
    { title: `Regenerate the ${describe(key)}?`, action: "Regenerate", dangerous: true, submit },
    effect,
    isInUseHere(key) && notice("You are signed in with it. If the response is lost, so is your way in.", "warn"),
  );
}

/** @param {AccessKey} key */
export function remove(key) {
  /** @param {Attempt} attempt */
  const submit = async (attempt) => {
    await attempt.send({ method: "DELETE", target: path`v1/access-keys/${key.id}` });
    return { message: `The ${describe(key)} is deleted.` };
  };
  openDialog(
    { title: `Delete the ${describe(key)}?`, action: "Delete", dangerous: true, submit },
    h("p", {}, "Whoever uses it is locked out at once."),
    isInUseHere(key) && notice("You are signed in with it.", "warn"),
  );
}

/** @param {AccessKey} key @returns {Promise<HTMLElement>} For the top of the page, since the list may be long. */
async function howToUse(key) {
  const value = h(
    "div",
    { className: "copyable fresh" },
    h("code", {}, key.key),
    copyButton(key.key ?? "", "the new value"),
  );
  const once = signedIn()?.hardened && notice("Copy it now. It is not shown again.", "warn");
  const scope = scopeOfKey(key);
  const keyset = /[*.]/.test(scope) ? null : scope;
  // The address that the browser used need not be the public one.
  const discovery =
    keyset && (await call("GET", path`oidc/${keyset}/.well-known/openid-configuration`).catch(() => null));
  const root = discovery?.jwks_uri.split("/oidc/")[0] ?? new URL("..", location.href).href.replace(/\/$/, "");
  if (!takesLimits(key)) {
    return h(
      "div",
      { className: "card" },
      value,
      once,
      h("dl", { className: "facts" }, copyableFact("Try it", `curl -H "api-key: $KEY" ${root}/v1/whoami`)),
    );
  }

  const calls = `${root}/v1/keysets/${keyset ?? "KEYSET"}`;
  const setsTheSubject = "value" in (key.limits?.claims?.sub ?? {});
  const forOAuth = setsTheSubject
    ? [
        copyableFact("OAuth token URL", `${calls}/token`),
        fact("Grant type", "client_credentials"),
        fact("Client id", nameOf(key)),
        fact("Client secret", "The value above"),
      ]
    : [fact("OAuth token URL", `An OAuth client can use ${calls}/token once the limits say what sub is.`, "wide")];
  const required = Object.entries(key.limits?.claims ?? {}).filter(([, rule]) => rule.oneOf && !rule.optional);
  const claims = Object.fromEntries(required.map(([name, rule]) => [name, rule.oneOf[0].replace(/\*$/, "example")]));
  const body = JSON.stringify({ claims }).replaceAll("'", "\\u0027");
  const example = copyableFact("Sign a token", `curl -H "api-key: $KEY" ${calls}/sign -d '${body}'`);
  return h("div", { className: "card" }, value, once, h("dl", { className: "facts" }, example, ...forOAuth));
}
