//! Reading the files. Whatever is unclear in one is refused.

use std::collections::HashSet;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::access::KeyValue;
use crate::cli::admin::input;
use crate::encoding::forgiving::Members;
use crate::encoding::{json, text, toml_file};
use crate::error::{Error, Result, quoted};
use crate::keyset::KeysetId;
use crate::warning::{Warning, WarningCode};

pub type Object = Map<String, Value>;

const JSON_STARTS: [&str; 3] = ["{", "//", "/*"];

/// The entries of all files, each with its fields as they were written.
#[derive(Default)]
pub struct SettingsFile {
    pub keysets: Vec<(KeysetId, Object)>,
    pub trust_rules: Vec<(KeysetId, Object)>,
    pub access_keys: Vec<Object>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Sections {
    keysets: Option<Object>,
    trust_rules: Option<Object>,
    access_keys: Option<Vec<Object>>,
}

impl SettingsFile {
    /// The content tells TOML from JSON, so the file needs no name.
    pub fn add(&mut self, bytes: &[u8]) -> Result<()> {
        let text = text::decode(bytes, None)?;
        let text = text.trim_start_matches(text::is_blank);
        let document = if JSON_STARTS.iter().any(|start| text.starts_with(start)) {
            json::parse_without_repeats(text)?
        } else {
            toml_file::to_json(toml_file::parse(text)?.into())?
        };
        // That is what a failed `export` leaves.
        if text.is_empty() {
            return Err(Error::invalid("the file is empty"));
        }
        let sections: Sections = read_struct(document)?;
        add_by_name(&mut self.keysets, "keyset", sections.keysets)?;
        add_by_name(&mut self.trust_rules, "trust rule", sections.trust_rules)?;
        self.access_keys
            .extend(sections.access_keys.unwrap_or_default());
        Ok(())
    }

    pub fn has_credentials(&self) -> bool {
        !self.trust_rules.is_empty() || !self.access_keys.is_empty()
    }
}

fn add_by_name(
    entries: &mut Vec<(KeysetId, Object)>,
    what: &str,
    section: Option<Object>,
) -> Result<()> {
    let mut seen: HashSet<_> = entries.iter().map(|(id, _)| id.folded()).collect();
    for (name, members) in section.unwrap_or_default() {
        let within = |error: Error| error.within(format_args!("{what} {}", quoted(&name)));
        check_is_no_key(&name).map_err(within)?;
        let id = KeysetId::parse(&name).map_err(within)?;
        if !seen.insert(id.folded()) {
            return Err(within(Error::invalid("it is listed twice")));
        }
        let Value::Object(members) = members else {
            return Err(within(Error::invalid(
                "it must hold its settings; `apply` deletes nothing that a file names",
            )));
        };
        entries.push((id, members));
    }
    Ok(())
}

/// The service would refuse it too, but `apply` prints names.
pub fn check_is_no_key(name: &str) -> Result<()> {
    if KeyValue::may_be_in(name) {
        return Err(Error::invalid("the name looks like an access key"));
    }
    Ok(())
}

/// As the service reads a request, but for an unknown field, which is an error.
pub fn read_struct<T: DeserializeOwned>(value: Value) -> Result<T> {
    let (read, warnings) = Members::new(value)?.into_struct()?;
    match warnings.into_iter().find(is_about_an_unknown_member) {
        Some(warning) => Err(unknown(&warning)),
        None => Ok(read),
    }
}

/// The service only warns of one.
pub fn is_about_an_unknown_member(warning: &Warning) -> bool {
    warning.is(WarningCode::UnknownMember)
}

/// The error for such a warning.
pub fn unknown(warning: &Warning) -> Error {
    Error::invalid(warning.as_a_refusal())
}

/// The fields under the spellings in `known`. One that is `false` becomes null, since TOML has
/// none, and a span becomes seconds. Any other name is refused.
pub fn known_members(members: &Object, known: &[String]) -> Result<Object> {
    let mut respelt = Object::new();
    for (name, value) in members {
        let Some(spelling) = known.iter().find(|it| it.eq_ignore_ascii_case(name.trim())) else {
            let (name, known) = (quoted(name), known.join(", "));
            return Err(Error::invalid(format!(
                "unknown member {name}; the file can set {known}"
            )));
        };
        let mut value = if *value == false {
            Value::Null
        } else {
            value.clone()
        };
        read_spans(&[spelling], &mut value)?;
        if respelt.insert(spelling.clone(), value).is_some() {
            return Err(json::repeated(name));
        }
    }
    Ok(respelt)
}

/// Whether this is the path of a setting or a limit in seconds. A claim is neither, whatever its name.
pub fn is_a_span(path: &[&str]) -> bool {
    matches!(path, [name] | ["limits" | "rotation" | "certificate", name] if name.trim().to_ascii_lowercase().ends_with("seconds"))
}

fn read_spans(path: &[&str], value: &mut Value) -> Result<()> {
    match value {
        Value::String(text) if is_a_span(path) => {
            let seconds = input::lifetime(text)
                .map_err(|cause| Error::invalid(cause).within(quoted(&path.join("."))))?;
            *value = seconds.into();
        }
        Value::Object(parts) if path.len() == 1 => {
            for (name, part) in parts {
                read_spans(&[path[0], name], part)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// The names of the fields that a request's schema shows.
pub fn members_of<T: utoipa::PartialSchema>() -> Vec<String> {
    let schema = serde_json::json!(T::schema());
    let properties = schema["properties"].as_object();
    properties
        .into_iter()
        .flat_map(Object::keys)
        .cloned()
        .collect()
}
