//! Secrets come from the environment or a file, never from an argument that `ps` would show.

use std::env;
use std::io::{Write, stderr};
use std::path::Path;

use zeroize::Zeroizing;

use super::Failure;
use super::environment::trimmed_path;
use crate::access::KeyValue;

use crate::encoding::text;
use crate::error::SHORTEST_KEY;

pub const SEALING_KEY: &str = "POLICY_KEYS_SEALING_KEY";
pub const NEW_SEALING_KEY: &str = "POLICY_KEYS_NEW_SEALING_KEY";
pub const API_KEY: &str = "POLICY_KEYS_API_KEY";
const MASTER_KEY: &str = "POLICY_KEYS_MASTER_KEY";
/// Each has a twin that ends in `_FILE`.
pub const VARIABLES: [&str; 4] = [SEALING_KEY, NEW_SEALING_KEY, API_KEY, MASTER_KEY];

/// An empty one is refused, as it is what a secret store gives when a look-up fails.
pub fn sealing_key_text(variable: &str) -> Result<Option<Zeroizing<String>>, Failure> {
    match from_environment(variable)? {
        Some(text) if text.is_empty() => {
            Err(format!("{variable} or its _FILE is set but empty").into())
        }
        text => Ok(text),
    }
}

/// Whether the unit has `LoadCredential=sealing.key`. If so, its operator does not want a key beside the data.
pub fn systemd_has_a_sealing_key() -> bool {
    env::var_os("CREDENTIALS_DIRECTORY")
        .is_some_and(|dir| Path::new(&dir).join("sealing.key").exists())
}

/// The first value of the master key, if the operator has chosen one.
pub fn master_key() -> Result<Option<KeyValue>, Failure> {
    let Some(key) = from_environment(MASTER_KEY)?.filter(|key| !key.is_empty()) else {
        return Ok(None);
    };
    if key.len() < SHORTEST_KEY || !key.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err(format!(
            "{MASTER_KEY} must be {SHORTEST_KEY} or more printable ASCII characters; unset it to \
             have one generated"
        )
        .into());
    }
    Ok(Some(KeyValue::new(key.to_string())))
}

/// The credential for commands that call the API.
pub fn api_key() -> Result<Option<Zeroizing<String>>, Failure> {
    let key = from_environment(API_KEY)?;
    // A failed command leaves an empty file, and the data dir's admin key would then stand in.
    if key.as_ref().is_some_and(|key| key.is_empty()) {
        writeln!(
            stderr(),
            "warning: {API_KEY} or its _FILE is empty, and counts as unset"
        )?;
        return Ok(None);
    }
    Ok(key)
}

/// Errors name the `setting` and not the path, in case the secret itself was given in its place.
pub fn read_text(path: &Path, setting: &str) -> Result<Zeroizing<String>, Failure> {
    let bytes = std::fs::read(path)
        .map_err(|error| format!("cannot read the file that {setting} names: {error}"))?;
    let bytes = Zeroizing::new(bytes);
    let text = text::decode(&bytes, None).map_err(|error| error.within(setting))?;
    Ok(Zeroizing::new(text.into_owned()))
}

/// The value of `variable`, or the content of the file that its twin names, without space around
/// it. An empty one beside a filled one is unset.
fn from_environment(variable: &str) -> Result<Option<Zeroizing<String>>, Failure> {
    let twin = format!("{variable}_FILE");
    let value = match env::var(variable) {
        Ok(value) => Some(trimmed(Zeroizing::new(value))),
        Err(env::VarError::NotPresent) => None,
        Err(env::VarError::NotUnicode(_)) => {
            return Err(format!("{variable} is not valid UTF-8").into());
        }
    };
    let Some(path) = env::var_os(&twin).as_deref().map(trimmed_path) else {
        return Ok(value);
    };
    if path.as_os_str().is_empty() {
        return Ok(Some(value.unwrap_or_default()));
    }
    if value.is_some_and(|value| !value.is_empty()) {
        return Err(format!("both {variable} and {twin} are set; unset one").into());
    }
    Ok(Some(trimmed(read_text(&path, &twin)?)))
}

fn trimmed(text: Zeroizing<String>) -> Zeroizing<String> {
    Zeroizing::new(text.trim().to_owned())
}
