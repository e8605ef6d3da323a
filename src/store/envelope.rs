//! How a record says which format it needs.
//!
//! A record of format 1 is its JSON and nothing more. Any later one is wrapped:
//!
//! ```json
//! {"format": 2, "record": {…}}
//! ```
//!
//! The wrapping is for the first release, which knows nothing of formats. It ignores a member that
//! it does not know, and erases it at its next write. But in a wrapped record it misses the members
//! that it requires, and so refuses the whole record.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::encoding::json;

/// What the first release reads and writes.
pub const FIRST_FORMAT: u32 = 1;
/// Adds trust rules, the limits and expiry of access keys, `addJti`, and keys in providers.
pub const SECOND_FORMAT: u32 = 2;
/// Adds the role `Auditor`, scopes other than `Signer:{id}`, and access keys of the kind `role`.
pub const THIRD_FORMAT: u32 = 3;
/// The newest format that this release reads.
pub const NEWEST_FORMAT: u32 = THIRD_FORMAT;

/// Why a record cannot be used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Says which part cannot be read.
    Damaged(&'static str),
    NewerRelease,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wrapped<T> {
    format: u32,
    record: T,
}

/// The format of something that needs the second one only while it uses a feature.
pub fn second_format_if(is_used: bool) -> u32 {
    if is_used { SECOND_FORMAT } else { FIRST_FORMAT }
}

/// `format` must be the oldest in which nothing of `record` is lost.
pub fn write(format: u32, record: &impl Serialize) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(match format {
        FIRST_FORMAT => json::to_vec(record),
        _ => json::to_vec(&Wrapped { format, record }),
    })
}

/// Reads a record that has been unsealed. `T` must refuse unknown members.
pub fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Cause> {
    let read = match format_of(bytes) {
        FIRST_FORMAT => serde_json::from_slice(bytes),
        format if format > NEWEST_FORMAT => return Err(Cause::NewerRelease),
        _ => serde_json::from_slice(bytes).map(|wrapped: Wrapped<T>| wrapped.record),
    };
    // The seal held, so a release wrote these bytes. If it used a member or a name that we do not
    // know, it is a newer one, whatever format it claimed.
    read.map_err(|error| {
        if error.is_data() {
            Cause::NewerRelease
        } else {
            Cause::Damaged("its JSON")
        }
    })
}

/// The format that an unsealed record needs. It is read from the start, to parse each record once.
pub fn format_of(bytes: &[u8]) -> u32 {
    let Some(rest) = bytes.strip_prefix(br#"{"format":"#) else {
        return FIRST_FORMAT;
    };
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit());
    let number: String = digits.map(|digit| char::from(*digit)).collect();
    number.parse().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the first release reads: it ignores what it does not know.
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Lenient {
        id: u8,
    }

    #[test]
    fn the_first_release_reads_the_first_format_and_no_other() {
        let record = Lenient { id: 7 };
        let by_first_release = |format| serde_json::from_slice::<Lenient>(&write(format, &record));
        assert_eq!(by_first_release(FIRST_FORMAT).unwrap(), record);
        assert!(by_first_release(FIRST_FORMAT + 1).is_err());
    }

    #[test]
    fn a_record_says_its_format_and_a_newer_one_is_not_called_damaged() {
        let record = Lenient { id: 7 };
        for format in [FIRST_FORMAT, NEWEST_FORMAT, NEWEST_FORMAT + 1, 1000] {
            let bytes = write(format, &record);
            assert_eq!(format_of(&bytes), format);
            let expected = if format > NEWEST_FORMAT {
                Err(Cause::NewerRelease)
            } else {
                Ok(Lenient { id: 7 })
            };
            assert_eq!(read(&bytes), expected);
        }
        assert_eq!(
            read::<Lenient>(b"{\"id\":"),
            Err(Cause::Damaged("its JSON"))
        );
    }
}
