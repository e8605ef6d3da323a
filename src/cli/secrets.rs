//! Secrets come from the environment or a file, never from an argument that `ps` would show.

use std::env;
use std::path::Path;

use zeroize::Zeroizing;

use super::Failure;
use crate::access::KeyValue;
use crate::crypto::seal::SealKey;
use crate::encoding::text;

pub const SEALING_KEY: &str = "POLICY_KEYS_SEALING_KEY";
pub const NEW_SEALING_KEY: &str = "POLICY_KEYS_NEW_SEALING_KEY";
const MASTER_KEY: &str = "POLICY_KEYS_MASTER_KEY";

pub fn sealing_key(variable: &str) -> Result<Option<SealKey>, Failure> {
    let malformed = || {
        format!(
            "the sealing key in {variable} must be 32 bytes in base64 or hex; make one with: \
             openssl rand -base64 32"
        )
        .into()
    };
    from_environment(variable)?
        .map(|text| SealKey::parse(&text).ok_or_else(malformed))
        .transpose()
}

pub fn master_key() -> Result<Option<KeyValue>, Failure> {
    match from_environment(MASTER_KEY)? {
        Some(key) if key.len() < 32 || !key.bytes().all(|byte| matches!(byte, b' '..=b'~')) => {
            Err(format!(
                "{MASTER_KEY} must be 32 or more printable ASCII characters; unset it to have one \
                 generated"
            )
            .into())
        }
        key => Ok(key.map(|key| KeyValue::new(key.to_string()))),
    }
}

/// The value of `variable`, or the content of the file that `variable_FILE` names, without space
/// around it.
pub fn from_environment(variable: &str) -> Result<Option<Zeroizing<String>>, Failure> {
    let value = match (
        env::var_os(variable),
        env::var_os(format!("{variable}_FILE")),
    ) {
        (None, None) => return Ok(None),
        (Some(value), None) => Zeroizing::new(
            value
                .into_string()
                .map_err(|_| format!("{variable} is not valid UTF-8"))?,
        ),
        (None, Some(path)) => read_text(Path::new(&path), &format!("{variable}_FILE"))?,
        (Some(_), Some(_)) => {
            return Err(format!("both {variable} and {variable}_FILE are set; unset one").into());
        }
    };
    Ok(Some(Zeroizing::new(value.trim().to_owned())))
}

/// Errors name the `setting` and not the path, in case the secret itself was given in its place.
pub fn read_text(path: &Path, setting: &str) -> Result<Zeroizing<String>, Failure> {
    let bytes = Zeroizing::new(
        std::fs::read(path)
            .map_err(|error| format!("cannot read the file that {setting} names: {error}"))?,
    );
    Ok(Zeroizing::new(
        text::decode(&bytes, None)
            .map_err(|error| error.within(setting))?
            .into_owned(),
    ))
}
