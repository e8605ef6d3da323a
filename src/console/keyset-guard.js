// Opening a dialog on a keyset as it is now, and not as its page last saw it.

import { path, readWithTag } from "./api.js";
import { Guard } from "./consent.js";
import { whenLoaded } from "./dialog.js";
import { areEqual, differences } from "./wording.js";

/**
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {Guard<Keyset>} KeysetGuard
 */

const OTHER_KEYS =
  "the keyset of this name has other keys than this page showed, so nothing was changed; look at it again";

/**
 * @param {Keyset} shown
 * @param {(keyset: Keyset, guard: KeysetGuard) => void} open
 * @param {boolean} mustBeTheSame For deleting and restoring, since another keyset can come to have the name.
 */
export function withFreshKeyset(shown, open, mustBeTheSame = false) {
  /** @param {Keyset} before @param {Keyset} after @returns {string[]} */
  const compare = (before, after) => {
    const [kidsBefore, kidsAfter] = [before, after].map(({ keys }) =>
      keys.map(({ kid, createdAt }) => [kid, createdAt]),
    );
    if (mustBeTheSame && !areEqual(kidsBefore, kidsAfter)) throw new Error(OTHER_KEYS);
    return changesBetween(before, after);
  };
  const target = path`v1/keysets/${shown.id}`;
  whenLoaded(readWithTag(target), (seen) => {
    compare(shown, seen.value);
    open(seen.value, new Guard("keyset", target, seen, compare));
  });
}

/** @param {Keyset} before @param {Keyset} after @returns {string[]} */
function changesBetween(before, after) {
  const [settingsBefore, settingsAfter] = [before, after].map((keyset) => ({ ...keyset, keys: null, kind: null }));
  const ofKeys = after.keys.flatMap(({ kid, status, nbf, exp, certificate }) => {
    const was = before.keys.find((key) => key.kid === kid);
    if (!was) return [`The key ${kid} was added.`];
    const changes = differences(
      { status: was.status, nbf: was.nbf, exp: was.exp, certificate: was.certificate },
      { status, nbf, exp, certificate },
    );
    return changes.map((line) => `Key ${kid}: ${line}`);
  });
  const gone = before.keys.filter(({ kid }) => after.keys.every((key) => key.kid !== kid));
  return [
    ...differences(settingsBefore, settingsAfter),
    ...ofKeys,
    ...gone.map(({ kid }) => `The key ${kid} is gone.`),
  ];
}
