//! Password-based encryption and integrity: which library call each identifier stands for.

use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, InnerIvInit, KeyInit};
use hmac::{Hmac, Mac as _};
use pkcs12::kdf::{Pkcs12KeyType, derive_key};
use sha2::Digest;
use x509_parser::asn1_rs::Tag;
use zeroize::Zeroizing;

use super::asn1::{Node, Result};
use super::error::ImportError;
use super::oid;
use super::password::{Password, Spelling};

type Bytes = Zeroizing<Vec<u8>>;

const BAD_PARAMETERS: ImportError = ImportError::Damaged("its encryption parameters");

/// Encrypted content whose cost has been charged to the password's budget.
pub struct Encrypted {
    kdf: Kdf,
    cipher: Cipher,
    /// Derived along with the key if the file gives none.
    iv: Option<Vec<u8>>,
    ciphertext: Bytes,
}

impl Encrypted {
    /// `algorithm` is the AlgorithmIdentifier that stands beside the ciphertext.
    pub fn new(algorithm: &Node<'_>, ciphertext: Bytes, password: &mut Password) -> Result<Self> {
        let (oid, parameters) = algorithm.algorithm()?;
        let [first, second] = parameters.ok_or(BAD_PARAMETERS)?.fields()?;
        let (scheme, cipher) = match oid.as_str() {
            oid::PBES2 => {
                let (cipher, iv) = Cipher::of_pbes2(&second)?;
                return Ok(Self {
                    kdf: Kdf::pbkdf2(&first, password)?.0,
                    cipher,
                    iv: Some(iv),
                    ciphertext,
                });
            }
            oid::PKCS12_SHA1_3DES => (Scheme::Pkcs12(Hash::Sha1), Cipher::Des3),
            oid::PKCS12_SHA1_2DES => (Scheme::Pkcs12(Hash::Sha1), Cipher::Des2),
            oid::PKCS12_SHA1_RC2_128 => (Scheme::Pkcs12(Hash::Sha1), Cipher::Rc2 { bits: 128 }),
            oid::PKCS12_SHA1_RC2_40 => (Scheme::Pkcs12(Hash::Sha1), Cipher::Rc2 { bits: 40 }),
            oid::PBES1_MD5_DES => (Scheme::Pbkdf1(Hash::Md5), Cipher::Des),
            oid::PBES1_MD5_RC2 => (Scheme::Pbkdf1(Hash::Md5), Cipher::Rc2 { bits: 64 }),
            oid::PBES1_SHA1_DES => (Scheme::Pbkdf1(Hash::Sha1), Cipher::Des),
            oid::PBES1_SHA1_RC2 => (Scheme::Pbkdf1(Hash::Sha1), Cipher::Rc2 { bits: 64 }),
            oid::PKCS12_SHA1_RC4_128 | oid::PKCS12_SHA1_RC4_40 => {
                return Err(ImportError::UnsupportedProtection("RC4".into()));
            }
            _ => return Err(ImportError::UnsupportedProtection(oid)),
        };
        Ok(Self {
            kdf: Kdf::new(scheme, &first, second.count()?, password)?,
            cipher,
            iv: None,
            ciphertext,
        })
    }

    /// A PKCS#8 EncryptedPrivateKeyInfo.
    pub fn private_key(info: &Node<'_>, password: &mut Password) -> Result<Self> {
        let [algorithm, ciphertext] = info.fields()?;
        Self::new(&algorithm, ciphertext.octets()?, password)
    }

    /// OpenSSL's traditional PEM encryption, from the value of its `DEK-Info` header.
    pub fn traditional(dek_info: &str, ciphertext: Bytes) -> Result<Self> {
        let (name, iv) = dek_info.split_once(',').ok_or(BAD_PARAMETERS)?;
        let cipher = match name.trim() {
            "AES-128-CBC" => Cipher::Aes128,
            "AES-192-CBC" => Cipher::Aes192,
            "AES-256-CBC" => Cipher::Aes256,
            "DES-EDE3-CBC" => Cipher::Des3,
            "DES-CBC" => Cipher::Des,
            _ => {
                return Err(ImportError::UnsupportedProtection(
                    "the cipher in its DEK-Info header".into(),
                ));
            }
        };
        let iv = hex::decode(iv.trim()).map_err(|_| BAD_PARAMETERS)?;
        let salt = iv.get(..8).ok_or(BAD_PARAMETERS)?.to_vec();
        Ok(Self {
            kdf: Kdf {
                scheme: Scheme::Pbkdf1(Hash::Md5),
                salt,
                iterations: 1,
            },
            cipher,
            iv: Some(iv),
            ciphertext,
        })
    }

    /// Tries each spelling of the password.
    pub fn decrypt(&self, password: &Password) -> Result<Bytes> {
        // Good padding turns up by chance once in 256 tries, so the content must be ASN.1 as well.
        let is_sequence = |plain: &Bytes| {
            Node::first(plain).is_ok_and(|node| {
                node.is(Tag::Sequence)
                    && node.children().is_ok()
                    && plain[node.encoded.len()..].iter().all(|byte| *byte == 0)
            })
        };
        let attempt = |spelling: &Spelling| self.decrypt_with(spelling).filter(is_sequence);
        self.kdf
            .spellings(password)
            .iter()
            .find_map(attempt)
            .ok_or_else(|| password.rejected())
    }

    fn decrypt_with(&self, password: &[u8]) -> Option<Bytes> {
        let key_len = self.cipher.key_len();
        let derive = |purpose, len| self.kdf.derive(password, purpose, len);
        let (key, iv) = match (&self.iv, self.kdf.scheme) {
            (Some(iv), _) => (derive(Pkcs12KeyType::EncryptionKey, key_len)?, iv.clone()),
            (None, Scheme::Pkcs12(_)) => (
                derive(Pkcs12KeyType::EncryptionKey, key_len)?,
                derive(Pkcs12KeyType::Iv, 8)?.to_vec(),
            ),
            (None, _) => {
                let mut key = derive(Pkcs12KeyType::EncryptionKey, key_len + 8)?;
                let iv = key.split_off(key_len);
                (key, iv)
            }
        };
        self.cipher.decrypt(&key, &iv, &self.ciphertext)
    }
}

/// The MacData of a PKCS#12 file, classic or PBMAC1 (RFC 9579).
pub struct Mac {
    kdf: Kdf,
    hash: Hash,
    key_len: usize,
    expected: Bytes,
}

impl Mac {
    /// Reads the parameters, and charges their cost to the password's budget.
    pub fn new(mac_data: &Node<'_>, password: &mut Password) -> Result<Self> {
        let ([digest_info, salt], optional) = mac_data.split()?;
        let [algorithm, expected] = digest_info.fields()?;
        let (oid, parameters) = algorithm.algorithm()?;
        let (kdf, hash, key_len) = if oid == oid::PBMAC1 {
            let [kdf, hmac] = parameters.ok_or(BAD_PARAMETERS)?.fields()?;
            let (kdf, key_len) = Kdf::pbkdf2(&kdf, password)?;
            (kdf, Hash::named(hmac.algorithm()?.0)?, key_len)
        } else {
            let (hash, iterations) = (
                Hash::named(oid)?,
                optional.first().map_or(Ok(1), Node::count)?,
            );
            (
                Kdf::new(Scheme::Pkcs12(hash), &salt, iterations, password)?,
                hash,
                None,
            )
        };
        let expected = expected.octets()?;
        // The length multiplies the work, and no real MAC key is longer than SHA-512's output.
        let key_len = key_len.unwrap_or(expected.len() as u64);
        if !(1..=64).contains(&key_len) {
            return Err(BAD_PARAMETERS);
        }
        Ok(Self {
            kdf,
            hash,
            key_len: key_len as usize,
            expected,
        })
    }

    /// Whether some spelling of the password gives this MAC over `content`.
    pub fn verify(&self, content: &[u8], password: &Password) -> Result<()> {
        let matches = |spelling: &Spelling| {
            let Some(key) = self.kdf.derive(spelling, Pkcs12KeyType::Mac, self.key_len) else {
                return false;
            };
            with_hash!(self.hash, H => {
                let Ok(mac) = Hmac::<H>::new_from_slice(&key) else { return false };
                mac.chain_update(content).verify_slice(&self.expected).is_ok()
            })
        };
        if self.kdf.spellings(password).iter().any(matches) {
            Ok(())
        } else {
            Err(password.rejected())
        }
    }
}

struct Kdf {
    scheme: Scheme,
    salt: Vec<u8>,
    iterations: u32,
}

#[derive(Clone, Copy)]
enum Scheme {
    Pkcs12(Hash),
    Pbkdf1(Hash),
    Pbkdf2(Hash),
}

impl Kdf {
    fn new(
        scheme: Scheme,
        salt: &Node<'_>,
        iterations: u64,
        password: &mut Password,
    ) -> Result<Self> {
        password.charge(iterations)?;
        let iterations = u32::try_from(iterations)
            .ok()
            .filter(|count| *count > 0)
            .ok_or(BAD_PARAMETERS)?;
        Ok(Self {
            scheme,
            salt: salt.octets()?.to_vec(),
            iterations,
        })
    }

    /// Also gives the key length, if the parameters state one.
    fn pbkdf2(algorithm: &Node<'_>, password: &mut Password) -> Result<(Self, Option<u64>)> {
        let (oid, parameters) = algorithm.algorithm()?;
        match oid.as_str() {
            oid::PBKDF2 => {}
            oid::SCRYPT => {
                return Err(ImportError::UnsupportedProtection("scrypt".into()));
            }
            _ => return Err(ImportError::UnsupportedProtection(oid)),
        }
        let ([salt, iterations], optional) = parameters.ok_or(BAD_PARAMETERS)?.split()?;
        let hash = match optional.iter().find(|node| node.is(Tag::Sequence)) {
            Some(hmac) => Hash::named(hmac.algorithm()?.0)?,
            None => Hash::Sha1,
        };
        let key_len = optional.first().and_then(|node| node.count().ok());
        Ok((
            Self::new(Scheme::Pbkdf2(hash), &salt, iterations.count()?, password)?,
            key_len,
        ))
    }

    fn spellings(&self, password: &Password) -> Vec<Spelling> {
        match self.scheme {
            Scheme::Pkcs12(_) => password.wide_spellings(),
            Scheme::Pbkdf1(_) | Scheme::Pbkdf2(_) => password.narrow_spellings(),
        }
    }

    fn derive(&self, password: &[u8], purpose: Pkcs12KeyType, len: usize) -> Option<Bytes> {
        let Self {
            scheme,
            ref salt,
            iterations,
        } = *self;
        let mut key = Zeroizing::new(vec![0; len]);
        match scheme {
            Scheme::Pkcs12(hash) => {
                let iterations = iterations.try_into().ok()?;
                *key = with_hash!(hash, H => {
                    derive_key::<H>(password, salt, purpose, iterations, len).ok()?
                });
            }
            Scheme::Pbkdf2(hash) => {
                with_hash!(hash, H => {
                    pbkdf2::pbkdf2_hmac::<H>(password, salt, iterations, &mut key);
                });
            }
            Scheme::Pbkdf1(hash) => {
                with_hash!(hash, H => chained_digests::<H>(password, salt, iterations, &mut key))
            }
        }
        Some(key)
    }
}

/// How OpenSSL's oldest formats turn a password into a key (`EVP_BytesToKey`; its first block is
/// PBKDF1).
fn chained_digests<H: Digest>(password: &[u8], salt: &[u8], iterations: u32, key: &mut [u8]) {
    let mut previous = Zeroizing::new(Vec::new());
    for block in key.chunks_mut(<H as Digest>::output_size()) {
        let first = H::new()
            .chain_update(previous.as_slice())
            .chain_update(password)
            .chain_update(salt)
            .finalize();
        *previous = (1..iterations)
            .fold(first, |digest, _| H::digest(digest))
            .to_vec();
        block.copy_from_slice(&previous[..block.len()]);
    }
}

#[derive(Clone, Copy)]
enum Hash {
    Md5,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
    Sha512_224,
    Sha512_256,
}

impl Hash {
    /// By the OID of the hash, or of the HMAC built on it.
    fn named(oid: String) -> Result<Self> {
        match oid.as_str() {
            oid::MD5 | oid::HMAC_MD5 => Ok(Self::Md5),
            oid::SHA1 | oid::HMAC_SHA1 => Ok(Self::Sha1),
            oid::SHA224 | oid::HMAC_SHA224 => Ok(Self::Sha224),
            oid::SHA256 | oid::HMAC_SHA256 => Ok(Self::Sha256),
            oid::SHA384 | oid::HMAC_SHA384 => Ok(Self::Sha384),
            oid::SHA512 | oid::HMAC_SHA512 => Ok(Self::Sha512),
            oid::SHA512_224 | oid::HMAC_SHA512_224 => Ok(Self::Sha512_224),
            oid::SHA512_256 | oid::HMAC_SHA512_256 => Ok(Self::Sha512_256),
            _ => Err(ImportError::UnsupportedProtection(format!(
                "the hash {oid}"
            ))),
        }
    }
}

/// Evaluates an expression with a type name bound to the library's type for the hash.
macro_rules! with_hash {
    ($hash:expr, $name:ident => $body:expr) => {
        match $hash {
            Hash::Md5 => {
                type $name = md5::Md5;
                $body
            }
            Hash::Sha1 => {
                type $name = sha1::Sha1;
                $body
            }
            Hash::Sha224 => {
                type $name = sha2::Sha224;
                $body
            }
            Hash::Sha256 => {
                type $name = sha2::Sha256;
                $body
            }
            Hash::Sha384 => {
                type $name = sha2::Sha384;
                $body
            }
            Hash::Sha512 => {
                type $name = sha2::Sha512;
                $body
            }
            Hash::Sha512_224 => {
                type $name = sha2::Sha512_224;
                $body
            }
            Hash::Sha512_256 => {
                type $name = sha2::Sha512_256;
                $body
            }
        }
    };
}
use with_hash;

/// All in CBC mode.
#[derive(Clone, Copy)]
enum Cipher {
    Aes128,
    Aes192,
    Aes256,
    Des,
    Des2,
    Des3,
    Rc2 { bits: usize },
}

impl Cipher {
    fn of_pbes2(algorithm: &Node<'_>) -> Result<(Self, Vec<u8>)> {
        let (oid, parameters) = algorithm.algorithm()?;
        let mut iv = parameters.ok_or(BAD_PARAMETERS)?;
        let cipher = match oid.as_str() {
            oid::AES128_CBC => Self::Aes128,
            oid::AES192_CBC => Self::Aes192,
            oid::AES256_CBC => Self::Aes256,
            oid::DES_EDE3_CBC => Self::Des3,
            oid::DES_CBC => Self::Des,
            oid::RC2_CBC => {
                let [version, inner_iv] = iv.fields()?;
                iv = inner_iv;
                // RFC 8018, B.2.3.
                match version.count()? {
                    160 => Self::Rc2 { bits: 40 },
                    120 => Self::Rc2 { bits: 64 },
                    58 => Self::Rc2 { bits: 128 },
                    _ => return Err(BAD_PARAMETERS),
                }
            }
            _ => {
                return Err(ImportError::UnsupportedProtection(format!(
                    "the cipher {oid}"
                )));
            }
        };
        Ok((cipher, iv.octets()?.to_vec()))
    }

    fn key_len(self) -> usize {
        match self {
            Self::Des => 8,
            Self::Aes128 | Self::Des2 => 16,
            Self::Aes192 | Self::Des3 => 24,
            Self::Aes256 => 32,
            Self::Rc2 { bits } => bits / 8,
        }
    }

    fn decrypt(self, key: &[u8], iv: &[u8], ciphertext: &[u8]) -> Option<Bytes> {
        fn cbc<C: BlockCipherDecrypt>(cipher: C, iv: &[u8], ciphertext: &[u8]) -> Option<Bytes> {
            let mode = cbc::Decryptor::inner_iv_slice_init(cipher, iv).ok()?;
            mode.decrypt_padded_vec::<Pkcs7>(ciphertext)
                .ok()
                .map(Zeroizing::new)
        }
        match self {
            Self::Aes128 => cbc(aes::Aes128::new_from_slice(key).ok()?, iv, ciphertext),
            Self::Aes192 => cbc(aes::Aes192::new_from_slice(key).ok()?, iv, ciphertext),
            Self::Aes256 => cbc(aes::Aes256::new_from_slice(key).ok()?, iv, ciphertext),
            Self::Des => cbc(des::Des::new_from_slice(key).ok()?, iv, ciphertext),
            Self::Des2 => cbc(des::TdesEde2::new_from_slice(key).ok()?, iv, ciphertext),
            Self::Des3 => cbc(des::TdesEde3::new_from_slice(key).ok()?, iv, ciphertext),
            Self::Rc2 { bits } => cbc(rc2::Rc2::new_with_eff_key_len(key, bits), iv, ciphertext),
        }
    }
}
