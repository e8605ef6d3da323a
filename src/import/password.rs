//! The bytes that different tools make of a password, and the budget for hashing it.

use zeroize::Zeroizing;

use super::error::ImportError;

/// For one file in all, which bounds the time that an upload can take.
const MAX_ITERATIONS: u64 = 5_000_000;

/// The bytes that one tool hashes for the password.
pub type Spelling = Zeroizing<Vec<u8>>;

/// The password of one file, and the hash iterations that the file has asked for so far.
pub struct Password {
    text: Zeroizing<String>,
    iterations: u64,
}

impl Password {
    pub fn new(text: &str) -> Self {
        Self {
            text: Zeroizing::new(text.to_owned()),
            iterations: 0,
        }
    }

    /// Counts work before it is done, and refuses the file once the total is too high.
    pub fn charge(&mut self, iterations: u64) -> Result<(), ImportError> {
        self.iterations = self.iterations.saturating_add(iterations.max(1));
        if self.iterations > MAX_ITERATIONS {
            Err(ImportError::TooManyIterations(MAX_ITERATIONS))
        } else {
            Ok(())
        }
    }

    /// For the PKCS#12 key derivation: UTF-16 with a terminator. Some tools hash no bytes at all
    /// for the empty password, and OpenSSL 1.0 widened each byte of UTF-8.
    pub fn wide_spellings(&self) -> Vec<Spelling> {
        let widened = self
            .text
            .bytes()
            .chain([0])
            .flat_map(|byte| [0, byte])
            .collect();
        distinct([
            self.utf16(),
            if self.text.is_empty() {
                Vec::new()
            } else {
                widened
            },
        ])
    }

    /// For PBKDF2: UTF-8. BouncyCastle takes the low byte of each character, and older NSS takes
    /// UTF-16. node-forge packs four characters into a word, so that each high byte falls on the
    /// character before.
    pub fn narrow_spellings(&self) -> Vec<Spelling> {
        let units = Zeroizing::new(self.text.encode_utf16().map(u32::from).collect::<Vec<_>>());
        let low_bytes = units.iter().map(|unit| *unit as u8).collect();
        let pack = |four: &[u32]| {
            four.iter()
                .zip([24, 16, 8, 0])
                .fold(0, |word, (unit, shift)| word ^ (unit << shift))
        };
        let packed = units
            .chunks(4)
            .flat_map(|four| pack(four).to_be_bytes())
            .take(units.len())
            .collect();
        distinct([
            self.text.as_bytes().to_vec(),
            low_bytes,
            packed,
            self.utf16(),
        ])
    }

    /// The error for a file that this password does not open.
    pub fn rejected(&self) -> ImportError {
        if self.text.is_empty() {
            ImportError::PasswordMissing
        } else {
            ImportError::WrongPassword
        }
    }

    fn utf16(&self) -> Vec<u8> {
        self.text
            .encode_utf16()
            .chain([0])
            .flat_map(u16::to_be_bytes)
            .collect()
    }
}

fn distinct<const N: usize>(spellings: [Vec<u8>; N]) -> Vec<Spelling> {
    let mut spellings = spellings.map(Zeroizing::new).to_vec();
    spellings.dedup();
    spellings
}
