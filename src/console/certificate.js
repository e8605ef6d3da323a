// Just enough DER to show a certificate's subject. The service has already parsed the certificate.

/** @param {Uint8Array} bytes @returns {{ tag: number, content: Uint8Array }[]} */
function values(bytes) {
  const found = [];
  for (let at = 0; at + 1 < bytes.length;) {
    const extra = bytes[at + 1] > 0x7f ? bytes[at + 1] & 0x7f : 0;
    const start = at + 2 + extra;
    const length = extra ? bytes.subarray(at + 2, start).reduce((sum, byte) => sum * 256 + byte, 0) : bytes[at + 1];
    found.push({ tag: bytes[at], content: bytes.subarray(start, start + length) });
    at = start + length;
  }
  return found;
}

/** @param {string} base64 @returns {string} The values of the subject's attributes, most specific first. */
export function subjectOf(base64) {
  const [VERSION, BMP_STRING] = [0xa0, 0x1e];
  try {
    const [certificate] = values(Uint8Array.from(atob(base64), (char) => char.charCodeAt(0)));
    const fields = values(values(certificate.content)[0].content).filter(({ tag }) => tag !== VERSION);
    return values(fields[4].content)
      .map((set) => values(values(set.content)[0].content)[1])
      .map(({ tag, content }) => new TextDecoder(tag === BMP_STRING ? "utf-16be" : "utf-8").decode(content))
      .reverse()
      .join(", ");
  } catch {
    return "";
  }
}
