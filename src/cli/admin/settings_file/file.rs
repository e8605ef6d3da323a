//! Reading the file. Whatever is unclear in it is refused.

use std::collections::HashSet;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::access::KeyValue;
use crate::encoding::forgiving::Members;
use crate::encoding::{json, text, toml_file};
use crate::error::{Error, Result, quoted};
use crate::keyset::KeysetId;
use crate::warning::{Warning, WarningCode};

pub type Object = Map<String, Value>;

const JSON_STARTS: [&str; 3] = ["{", "//", "/*"];

/// The entries, each with its members as they were written.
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
    pub fn read(bytes: &[u8]) -> Result<Self> {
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
        Ok(Self {
            keysets: by_name("keyset", sections.keysets)?,
            trust_rules: by_name("trust rule", sections.trust_rules)?,
            access_keys: sections.access_keys.unwrap_or_default(),
        })
    }

    pub fn needs_the_master_key(&self) -> bool {
        !self.trust_rules.is_empty() || !self.access_keys.is_empty()
    }
}

fn by_name(what: &str, section: Option<Object>) -> Result<Vec<(KeysetId, Object)>> {
    let mut entries = Vec::new();
    let mut seen = HashSet::new();
    for (name, members) in section.unwrap_or_default() {
        let within = |error: Error| error.within(format_args!("{what} {}", quoted(&name)));
        check_is_no_key(&name).map_err(within)?;
        let id = KeysetId::parse(&name).map_err(within)?;
        if !seen.insert(id.folded()) {
            return Err(within(Error::invalid("it is in the file twice")));
        }
        let Value::Object(members) = members else {
            return Err(within(Error::invalid(
                "it must hold its settings; `apply` deletes nothing",
            )));
        };
        entries.push((id, members));
    }
    Ok(entries)
}

/// The service would refuse it too, but `apply` prints names.
pub fn check_is_no_key(name: &str) -> Result<()> {
    if KeyValue::may_be_in(name) {
        return Err(Error::invalid("the name looks like an access key"));
    }
    Ok(())
}

/// As the service reads a request, but for an unknown member, which is an error.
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
    Error::invalid(
        warning
            .message
            .replace("ignored as unknown", "unknown member"),
    )
}

/// The members under the spellings in `known`. One that is `false` becomes null, since TOML has
/// none. Any other name is refused.
pub fn known_members(members: &Object, known: &[String]) -> Result<Object> {
    let mut respelt = Object::new();
    for (name, value) in members {
        let Some(spelling) = known.iter().find(|it| it.eq_ignore_ascii_case(name.trim())) else {
            let (name, known) = (quoted(name), known.join(", "));
            return Err(Error::invalid(format!(
                "unknown member {name}; the file can set {known}"
            )));
        };
        let value = if *value == false {
            Value::Null
        } else {
            value.clone()
        };
        if respelt.insert(spelling.clone(), value).is_some() {
            return Err(json::repeated(name));
        }
    }
    Ok(respelt)
}

/// The names of the members that a request's schema shows.
pub fn members_of<T: utoipa::PartialSchema>() -> Vec<String> {
    let schema = serde_json::json!(T::schema());
    let properties = schema["properties"].as_object();
    properties
        .into_iter()
        .flat_map(Object::keys)
        .cloned()
        .collect()
}
