//! The id that ties a request to its log lines, audit events and tokens.

use std::fmt;

/// Shaped like a UUID, as Graph clients expect.
#[derive(Clone, Copy)]
pub struct RequestId {
    /// Random for each process.
    pub process: u64,
    pub counter: u64,
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = u128::from(self.process) << 64 | u128::from(self.counter);
        let mut digits = [0; 32];
        hex::encode_to_slice(number.to_be_bytes(), &mut digits).map_err(|_| fmt::Error)?;
        let mut text = [b'-'; 36];
        for (dashes, group) in [0..8, 8..12, 12..16, 16..20, 20..32]
            .into_iter()
            .enumerate()
        {
            text[group.start + dashes..group.end + dashes].copy_from_slice(&digits[group]);
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}
