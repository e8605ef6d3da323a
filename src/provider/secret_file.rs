//! Files that hold a PIN or a token.

use std::path::Path;

use zeroize::Zeroizing;

use super::backend::{FaultKind, Outcome};
use crate::encoding::text;

/// Without one line ending, which editors and `echo` add. Errors name the `setting` and not the
/// path, in case the secret itself was given in its place.
pub fn read(path: &Path, setting: &str) -> Outcome<Zeroizing<String>> {
    let unusable = |cause: String| {
        FaultKind::Unreachable.because(format!("cannot use the file that {setting} names: {cause}"))
    };
    let bytes = Zeroizing::new(std::fs::read(path).map_err(|error| unusable(error.to_string()))?);
    let text = text::decode(&bytes, None).map_err(|error| unusable(error.message))?;
    match text::without_line_ending(&text) {
        "" => Err(unusable("it is empty".to_owned())),
        secret => Ok(Zeroizing::new(secret.to_owned())),
    }
}
