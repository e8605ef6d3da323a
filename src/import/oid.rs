//! The object identifiers that key files use, in dotted form.

// Key types (RFC 8017, 5480, 8410 and 3279).
pub const RSA: &str = "1.2.840.113549.1.1.1";
pub const RSA_PSS: &str = "1.2.840.113549.1.1.10";
pub const EC: &str = "1.2.840.10045.2.1";
pub const DSA: &str = "1.2.840.10040.4.1";
pub const X25519: &str = "1.3.101.110";
pub const X448: &str = "1.3.101.111";
pub const ED25519: &str = "1.3.101.112";
pub const ED448: &str = "1.3.101.113";

// The parameter sets of ML-DSA, which are key types too (RFC 9881).
pub const ML_DSA_44: &str = "2.16.840.1.101.3.4.3.17";
pub const ML_DSA_65: &str = "2.16.840.1.101.3.4.3.18";
pub const ML_DSA_87: &str = "2.16.840.1.101.3.4.3.19";

// Named curves (RFC 5480, SEC 2 and RFC 5639).
pub const P224: &str = "1.3.132.0.33";
pub const P256: &str = "1.2.840.10045.3.1.7";
pub const P384: &str = "1.3.132.0.34";
pub const P521: &str = "1.3.132.0.35";
pub const SECP256K1: &str = "1.3.132.0.10";
pub const BRAINPOOL_PREFIX: &str = "1.3.36.3.3.2.8.";

// Content types (RFC 2315).
pub const DATA: &str = "1.2.840.113549.1.7.1";
pub const SIGNED_DATA: &str = "1.2.840.113549.1.7.2";
pub const ENCRYPTED_DATA: &str = "1.2.840.113549.1.7.6";

// The bags of a PKCS#12 file, and their attributes (RFC 7292).
pub const KEY_BAG: &str = "1.2.840.113549.1.12.10.1.1";
pub const SHROUDED_KEY_BAG: &str = "1.2.840.113549.1.12.10.1.2";
pub const CERTIFICATE_BAG: &str = "1.2.840.113549.1.12.10.1.3";
pub const SAFE_CONTENTS_BAG: &str = "1.2.840.113549.1.12.10.1.6";
pub const X509_CERTIFICATE: &str = "1.2.840.113549.1.9.22.1";
pub const FRIENDLY_NAME: &str = "1.2.840.113549.1.9.20";

// PKCS#12's own encryption schemes (RFC 7292, appendix C).
pub const PKCS12_SHA1_RC4_128: &str = "1.2.840.113549.1.12.1.1";
pub const PKCS12_SHA1_RC4_40: &str = "1.2.840.113549.1.12.1.2";
pub const PKCS12_SHA1_3DES: &str = "1.2.840.113549.1.12.1.3";
pub const PKCS12_SHA1_2DES: &str = "1.2.840.113549.1.12.1.4";
pub const PKCS12_SHA1_RC2_128: &str = "1.2.840.113549.1.12.1.5";
pub const PKCS12_SHA1_RC2_40: &str = "1.2.840.113549.1.12.1.6";

// Password-based schemes (RFC 8018 and 7914).
pub const PBES1_MD5_DES: &str = "1.2.840.113549.1.5.3";
pub const PBES1_MD5_RC2: &str = "1.2.840.113549.1.5.6";
pub const PBES1_SHA1_DES: &str = "1.2.840.113549.1.5.10";
pub const PBES1_SHA1_RC2: &str = "1.2.840.113549.1.5.11";
pub const PBKDF2: &str = "1.2.840.113549.1.5.12";
pub const PBES2: &str = "1.2.840.113549.1.5.13";
pub const PBMAC1: &str = "1.2.840.113549.1.5.14";
pub const SCRYPT: &str = "1.3.6.1.4.1.11591.4.11";

// The ciphers of PBES2 (RFC 8018, appendix B.2).
pub const AES128_CBC: &str = "2.16.840.1.101.3.4.1.2";
pub const AES192_CBC: &str = "2.16.840.1.101.3.4.1.22";
pub const AES256_CBC: &str = "2.16.840.1.101.3.4.1.42";
pub const DES_EDE3_CBC: &str = "1.2.840.113549.3.7";
pub const DES_CBC: &str = "1.3.14.3.2.7";
pub const RC2_CBC: &str = "1.2.840.113549.3.2";

// Hashes.
pub const MD5: &str = "1.2.840.113549.2.5";
pub const SHA1: &str = "1.3.14.3.2.26";
pub const SHA224: &str = "2.16.840.1.101.3.4.2.4";
pub const SHA256: &str = "2.16.840.1.101.3.4.2.1";
pub const SHA384: &str = "2.16.840.1.101.3.4.2.2";
pub const SHA512: &str = "2.16.840.1.101.3.4.2.3";
pub const SHA512_224: &str = "2.16.840.1.101.3.4.2.5";
pub const SHA512_256: &str = "2.16.840.1.101.3.4.2.6";

// HMAC with each of them (RFC 8018, appendix B.1).
pub const HMAC_MD5: &str = "1.2.840.113549.2.6";
pub const HMAC_SHA1: &str = "1.2.840.113549.2.7";
pub const HMAC_SHA224: &str = "1.2.840.113549.2.8";
pub const HMAC_SHA256: &str = "1.2.840.113549.2.9";
pub const HMAC_SHA384: &str = "1.2.840.113549.2.10";
pub const HMAC_SHA512: &str = "1.2.840.113549.2.11";
pub const HMAC_SHA512_224: &str = "1.2.840.113549.2.12";
pub const HMAC_SHA512_256: &str = "1.2.840.113549.2.13";
