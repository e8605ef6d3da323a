//! The names in certificates, as text (RFC 4514).

use std::fmt::{self, Write};
use std::iter::Peekable;
use std::str::Chars;

use der::asn1::{Any, Ia5StringRef, ObjectIdentifier, PrintableStringRef, Utf8StringRef};
use der::{Decode, Encode, Tag, Tagged};
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::name::{RdnSequence, RelativeDistinguishedName};
use x509_parser::asn1_rs::ToDer;
use x509_parser::prelude::{FromDer, X509Name};

use super::library_failure;
use crate::error::{Error, Result, grouped, quoted};
use crate::warning::{Warning, WarningCode};

/// In bytes.
pub const LONGEST_SUBJECT: usize = 2048;
/// A value holds these only after a backslash.
const SPECIAL: &str = r#""+,;<>\"#;

/// In characters (RFC 5280, appendix A).
const LONGEST_COMMON_NAME: usize = 64;

/// How the value of an attribute is encoded.
#[derive(Clone, Copy)]
enum Syntax {
    Utf8,
    Printable,
    Country,
    Ascii,
}

/// The name that is written, other names that are read, the OID and the syntax.
#[rustfmt::skip]
const ATTRIBUTES: [(&str, &[&str], &str, Syntax); 19] = [
    ("CN", &["commonName"], "2.5.4.3", Syntax::Utf8),
    ("O", &["organizationName"], "2.5.4.10", Syntax::Utf8),
    ("OU", &["organizationalUnitName"], "2.5.4.11", Syntax::Utf8),
    ("C", &["countryName"], "2.5.4.6", Syntax::Country),
    ("ST", &["S", "stateOrProvinceName"], "2.5.4.8", Syntax::Utf8),
    ("L", &["localityName"], "2.5.4.7", Syntax::Utf8),
    ("STREET", &["streetAddress"], "2.5.4.9", Syntax::Utf8),
    ("DC", &["domainComponent"], "0.9.2342.19200300.100.1.25", Syntax::Ascii),
    ("UID", &["userId"], "0.9.2342.19200300.100.1.1", Syntax::Utf8),
    ("emailAddress", &["E", "email"], "1.2.840.113549.1.9.1", Syntax::Ascii),
    ("serialNumber", &[], "2.5.4.5", Syntax::Printable),
    ("SN", &["surname"], "2.5.4.4", Syntax::Utf8),
    ("givenName", &["GN"], "2.5.4.42", Syntax::Utf8),
    ("title", &[], "2.5.4.12", Syntax::Utf8),
    ("description", &[], "2.5.4.13", Syntax::Utf8),
    ("businessCategory", &[], "2.5.4.15", Syntax::Utf8),
    ("postalCode", &[], "2.5.4.17", Syntax::Utf8),
    ("dnQualifier", &[], "2.5.4.46", Syntax::Printable),
    ("organizationIdentifier", &[], "2.5.4.97", Syntax::Utf8),
];

/// A name that a certificate can hold, spelt as answers spell it.
#[derive(Clone, Debug, PartialEq)]
pub struct Subject(String);

impl Subject {
    /// Also takes spaces around `,`, `+` and `=`, as OpenSSL and Windows print them.
    pub fn parse(text: &str) -> Result<Self> {
        let der = encode(text)?.to_der().map_err(library_failure)?;
        let (_, name) = X509Name::from_der(&der).map_err(library_failure)?;
        let subject = format(&name);
        if subject.len() > LONGEST_SUBJECT {
            return Err(too_long());
        }
        Ok(Self(subject))
    }

    /// For what `parse` gave before it was sealed.
    pub fn from_storage(text: String) -> Self {
        Self(text)
    }

    /// Warns of what an authority is likely to refuse, or what was probably meant otherwise.
    pub fn warning(&self) -> Option<Warning> {
        let der = self.to_name().ok()?.to_der().ok()?;
        let (_, name) = X509Name::from_der(&der).ok()?;
        let text = |it: &x509_parser::x509::AttributeTypeAndValue<'_>| {
            text_of(&it.attr_value().to_der_vec().ok()?)
        };
        let mut common_names = name.iter_common_name().filter_map(text);
        let cause = if common_names.any(|it| it.chars().count() > LONGEST_COMMON_NAME) {
            format!(
                "its CN has more than {LONGEST_COMMON_NAME} characters, which authorities refuse"
            )
        } else if name
            .iter_attributes()
            .filter_map(text)
            .any(|it| is_in_openssl_form(&it))
        {
            "one value holds what looks like more attributes, as in OpenSSL's /O=… form; put commas between them".to_owned()
        } else {
            return None;
        };
        Some(WarningCode::UnusualSubject.because(format!("the subject is unusual: {cause}")))
    }

    pub(super) fn to_name(&self) -> Result<RdnSequence> {
        encode(&self.0)
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The text lists a name's parts from the last to the first.
pub(super) fn format(name: &X509Name<'_>) -> String {
    let mut parts = Vec::new();
    for part in name.iter_rdn() {
        let attributes: Vec<_> = part.iter().map(format_attribute).collect();
        parts.push(attributes.join("+"));
    }
    parts.reverse();
    parts.join(",")
}

fn format_attribute(attribute: &x509_parser::x509::AttributeTypeAndValue<'_>) -> String {
    let oid = attribute.attr_type().to_id_string();
    let der = attribute.attr_value().to_der_vec().unwrap_or_default();
    let name = ATTRIBUTES.iter().find(|(_, _, known, _)| *known == oid);
    match (name, text_of(&der)) {
        (Some((name, ..)), Some(text)) => format!("{name}={}", escape(&text)),
        (Some((name, ..)), None) => format!("{name}=#{}", hex::encode(der)),
        (None, _) => format!("{oid}=#{}", hex::encode(der)),
    }
}

/// `None` unless `der` is a string.
fn text_of(der: &[u8]) -> Option<String> {
    let value = Any::from_der(der).ok()?;
    let bytes = value.value();
    match value.tag() {
        Tag::Utf8String | Tag::PrintableString | Tag::Ia5String | Tag::NumericString => {
            String::from_utf8(bytes.to_vec()).ok()
        }
        // In practice it holds Latin-1.
        Tag::TeletexString => Some(bytes.iter().copied().map(char::from).collect()),
        Tag::BmpString => {
            let (units, _) = bytes.as_chunks();
            let units: Vec<_> = units.iter().copied().map(u16::from_be_bytes).collect();
            String::from_utf16(&units).ok()
        }
        _ => None,
    }
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for (index, c) in text.char_indices() {
        let is_at_an_end = index == 0 || index + c.len_utf8() == text.len();
        if c.is_control() {
            for byte in c.to_string().bytes() {
                write!(escaped, "\\{byte:02X}").ok();
            }
            continue;
        }
        if SPECIAL.contains(c) || (c == ' ' && is_at_an_end) || (c == '#' && index == 0) {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}

fn encode(text: &str) -> Result<RdnSequence> {
    if text.len() > LONGEST_SUBJECT {
        return Err(too_long());
    }
    let mut rest = text.trim_end_matches(['\r', '\n']).chars().peekable();
    let mut parts = Vec::new();
    let mut attributes = Vec::new();
    loop {
        attributes.push(read_attribute(&mut rest)?);
        let separator = rest.next();
        if separator != Some('+') {
            let part = RelativeDistinguishedName::try_from(std::mem::take(&mut attributes));
            parts.push(part.map_err(library_failure)?);
        }
        if separator.is_none() {
            parts.reverse();
            return Ok(parts.into());
        }
    }
}

/// Reads `TYPE=value`, up to the separator or the end.
fn read_attribute(rest: &mut Peekable<Chars<'_>>) -> Result<AttributeTypeAndValue> {
    let mut name = String::new();
    while let Some(c) = rest.next_if(|c| !"=,+".contains(*c)) {
        name.push(c);
    }
    if rest.next() != Some('=') {
        return Err(invalid(
            r"a part has no '='; a comma within a value is written \,",
        ));
    }
    let name = name.trim();
    let (oid, syntax) = attribute_type(name)?;
    let text = read_value(rest)?;
    if text.is_empty() || text.contains(char::is_control) {
        return Err(invalid(&format!(
            "{name} is empty or holds a control character"
        )));
    }
    let is_two_letters = text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_alphabetic());
    let (value, needs) = match syntax {
        Syntax::Utf8 => (Utf8StringRef::new(&text).map(Any::from).ok(), "text"),
        Syntax::Ascii => (Ia5StringRef::new(&text).map(Any::from).ok(), "ASCII"),
        Syntax::Printable => (printable(&text), "letters, digits and simple signs"),
        Syntax::Country => (printable(&text).filter(|_| is_two_letters), "two letters"),
    };
    let value = value.ok_or_else(|| invalid(&format!("{name} must be {needs}")))?;
    Ok(AttributeTypeAndValue { oid, value })
}

fn printable(text: &str) -> Option<Any> {
    PrintableStringRef::new(text).map(Any::from).ok()
}

fn attribute_type(name: &str) -> Result<(ObjectIdentifier, Syntax)> {
    let known = ATTRIBUTES.iter().find(|(usual, others, oid, _)| {
        let mut spellings = others.iter().chain([usual, oid]);
        spellings.any(|spelling| spelling.eq_ignore_ascii_case(name))
    });
    let (oid, syntax) = known.map_or((name, Syntax::Utf8), |(.., oid, syntax)| (oid, *syntax));
    let oid = ObjectIdentifier::new(oid)
        .map_err(|_| invalid(&format!("{} is no attribute's name or OID", quoted(name))))?;
    Ok((oid, syntax))
}

fn read_value(rest: &mut Peekable<Chars<'_>>) -> Result<String> {
    while rest.next_if_eq(&' ').is_some() {}
    let is_der = rest.next_if_eq(&'#').is_some();
    let mut bytes = Vec::new();
    // Spaces at the end count only if they are escaped.
    let mut len = 0;
    while let Some(c) = rest.next_if(|c| !",+".contains(*c)) {
        match c {
            '\\' => bytes.push(read_escape(rest)?),
            _ if SPECIAL.contains(c) => {
                return Err(invalid(&format!(r"within a value, {c} is written \{c}")));
            }
            _ => bytes.extend(c.to_string().bytes()),
        }
        if c != ' ' {
            len = bytes.len();
        }
    }
    bytes.truncate(len);
    if is_der {
        let text = hex::decode(bytes).ok().and_then(|der| text_of(&der));
        return text.ok_or_else(|| invalid(r"a # that begins a value is written \#"));
    }
    String::from_utf8(bytes).map_err(|_| invalid("its escaped bytes are not UTF-8"))
}

/// Reads what follows a backslash: a sign, or a byte in hex.
fn read_escape(rest: &mut Peekable<Chars<'_>>) -> Result<u8> {
    let byte = match rest.next() {
        Some(sign) if SPECIAL.contains(sign) || " #=".contains(sign) => u8::try_from(sign).ok(),
        first => {
            let digits: String = [first, rest.next()].into_iter().flatten().collect();
            hex::decode(digits)
                .ok()
                .and_then(|bytes| bytes.first().copied())
        }
    };
    byte.ok_or_else(|| invalid(r"a backslash within a value is written \\"))
}

fn is_in_openssl_form(value: &str) -> bool {
    let mut after_slashes = value.split('/').skip(1);
    after_slashes.any(|part| {
        part.split_once('=')
            .is_some_and(|(name, _)| attribute_type(name.trim()).is_ok())
    })
}

fn invalid(cause: &str) -> Error {
    Error::invalid(format!(
        "'subject' must be a name as RFC 4514 writes it, such as CN=tokens,O=Acme: {cause}"
    ))
}

fn too_long() -> Error {
    invalid(&format!(
        "it has more than {} bytes",
        grouped(LONGEST_SUBJECT)
    ))
}
