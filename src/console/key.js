// One key, with its certificate.

import { base64Of } from "./add-key.js";
import { fetchText, path } from "./api.js";
import { openDialog } from "./dialog.js";
import {
  button,
  card,
  copyableFact,
  date,
  empty,
  errorNotice,
  fact,
  fill,
  find,
  h,
  pageHeading,
  zoneNote,
} from "./dom.js";
import { field, input } from "./fields.js";
import { stateBadges } from "./health.js";
import { withFreshKey } from "./key-dialogs.js";
import { typeText } from "./key-types.js";
import { watchKeyset } from "./keyset.js";
import { may } from "./roles.js";

/**
 * @typedef {import("./api.js").Key} Key
 * @typedef {import("./api.js").Keyset} Keyset
 * @typedef {import("./dom.js").Child} Child
 */

/** @param {string} id @param {string} kid @returns {Promise<Child[]>} */
export async function keyPage(id, kid) {
  const [keyset, status] = await watchKeyset(id);
  const key = keyset.keys.find((each) => each.kid === kid);
  if (!key) throw new Error("the keyset has no such key");

  const target = path`v1/keysets/${id}/keys/${kid}`;
  /** @param {string} label @param {string} file */
  const downloadButton = (label, file) =>
    button(label, () =>
      fetchText(`${target}/${file}`).then(
        (text) => save(`${keyset.id}-${file}`, text),
        (error) => fill(find("#notices"), errorNotice(error)),
      ),
    );
  const isSecret = key.kty === "oct";
  const canRequest = status && keyset.kind === "keyPairs" && key.status === "enabled";
  const certificateActions = [
    canRequest && button("Make a request", () => requestCertificate(keyset, key, target), "small"),
    status &&
      button(
        key.certificate ? "Replace" : "Attach",
        () => withFreshKey(keyset, kid, (_, guard) => attachCertificate(target, guard)),
        "small",
      ),
  ];
  return [
    h("a", { href: path`#/keysets/${id}` }, `← ${keyset.id}`),
    pageHeading(
      `A key of ${keyset.id}`,
      !isSecret && downloadButton("Download public key", "publicKey.pem"),
      key.certificate && downloadButton("Download certificate", "certificate.pem"),
    ),
    h(
      "dl",
      { className: "card facts" },
      copyableFact("Key id", key.kid),
      fact("State", stateBadges(keyset, key, status)),
      fact("Algorithm", typeText(key)),
      fact("Origin", key.provider ? `${key.origin} in ${key.provider}` : key.origin),
      fact("Added", date(key.createdAt)),
      fact("Not before", date(key.nbf)),
      fact("Expires", date(key.exp)),
      fact("Trusted until", date(key.status === "enabled" ? key.trustedUntil : null)),
      key.reference && copyableFact("Reference in its provider", key.reference),
    ),
    !isSecret && card("Certificate", may("manage", id) ? certificateActions : [], certificateFacts(key)),
    zoneNote(),
  ];
}

/** @param {Key} key @returns {HTMLElement} */
function certificateFacts({ certificate, x5c = [] }) {
  if (!certificate) return empty("It has none. Verifiers that read the JWKS need none.");
  return h(
    "dl",
    { className: "facts" },
    fact("Subject", certificate.subject, "wide"),
    fact("Issuer", certificate.issuer, "wide"),
    fact("Valid from", date(certificate.notBefore)),
    fact("Valid until", date(certificate.notAfter)),
    fact("Certificates in its chain", String(x5c.length)),
  );
}

/** @param {string} name @param {string} text */
function save(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/x-pem-file" }));
  h("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}

/** @param {Keyset} keyset @param {Key} key @param {string} target */
function requestCertificate(keyset, key, target) {
  const subject = input({ required: true, value: key.certificate?.subject ?? `CN=${keyset.id}` });
  const names = input();
  /** @param {import("./dialog.js").Attempt} attempt */
  const submit = async (attempt) => {
    const body = { subject: subject.value, dnsNames: names.value.split(/[\s,]+/).filter(Boolean) };
    const { csr, warnings } = await attempt.send({ method: "POST", target: `${target}/certificateRequest`, body });
    save(`${keyset.id}.csr`, csr);
    return { message: "The request is downloaded. Send it to your authority, and attach its answer here.", warnings };
  };
  openDialog(
    { title: "Request a certificate", action: "Download", submit },
    field("Subject", subject, "Such as CN=tokens,O=Acme. Write a comma within a value as \\,"),
    field("Host names (optional)", names, "With commas between them."),
  );
}

/** @param {string} target @param {import("./keyset-guard.js").KeysetGuard} guard */
function attachCertificate(target, guard) {
  const [file, password] = [input({ type: "file", required: true }), input({ type: "password" })];
  /** @param {import("./dialog.js").Attempt} attempt */
  const submit = async (attempt) => {
    const body = { certificate: await base64Of(file), password: password.value };
    const { warnings } = await attempt.make({ method: "PUT", target: `${target}/certificate`, body });
    return { message: "The certificate is attached. The key keeps its id and its dates.", warnings };
  };
  openDialog(
    { title: "Attach a certificate", action: "Attach", guard, submit },
    field("File", file, "The certificate and its issuers, as PEM, DER, PKCS#7 or PKCS#12."),
    field("Password (optional)", password),
  );
}
