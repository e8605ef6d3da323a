//! Each way that an import can fail, with what to do about it.

use crate::error::{Code, Error, grouped};

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("'key' is empty; send base64 of the file, PEM text or a JWK")]
    Empty,
    #[error(
        "'key' is not a format that holds keys; send base64 of a PKCS#12, PEM or DER file, PEM \
         text, or a JWK"
    )]
    Unrecognised,
    #[error(
        "the file is truncated: it ends before its content does; copy it again, as a binary file"
    )]
    Truncated,
    #[error("the file is damaged: {0} cannot be read; copy or export it again")]
    Damaged(&'static str),
    #[error("the file is damaged: bytes are left over after its key; copy or export it again")]
    LeftOver,
    #[error(
        "this JWK is encrypted (a JWE), which is not supported; decrypt it first, or export the \
         key as PKCS#12 or PEM, which may have a password"
    )]
    EncryptedJwk,
    #[error(
        "the file holds no private key, public key or certificate; export it again with one, or \
         add a secret with uploadSecret"
    )]
    NothingUsable,
    #[error(
        "a certificate in the file is damaged, or is only a signing request; export the issued \
         certificate again"
    )]
    NotACertificate,
    #[error("it is the certificate of an authority; to trust its key, add it alone")]
    AnAuthority,
    #[error("the file holds no certificate")]
    NoCertificate,
    #[error("the file holds no private key")]
    NoPrivateKey,
    #[error("the file is encrypted; export it again without a password")]
    NeedsNoPassword,
    #[error("the JWK is not valid: {0}")]
    Jwk(String),
    #[error(
        "no certificate in the file matches the key; upload the key with its own certificate, or \
         alone"
    )]
    CertificateMismatch,
    #[error(
        "the public key in the file does not match the private key; upload the private key alone"
    )]
    PublicKeyMismatch,
    #[error("the file is encrypted and no password was given; send it as 'password'")]
    PasswordMissing,
    #[error(
        "the password is wrong, or the file is damaged; check the password, including spaces \
         around it"
    )]
    WrongPassword,
    #[error(
        "the password opens the file but not the key in it; export it again with one password for \
         both"
    )]
    SeparateKeyPassword,
    #[error("the file holds several keys; choose one with 'alias': {0}")]
    SeveralKeys(String),
    #[error("'alias' names no key in the file; it holds: {0}")]
    UnknownAlias(String),
    #[error("the curve {0} is not supported; make a key on P-256, P-384, P-521 or Ed25519")]
    UnsupportedCurve(String),
    #[error(
        "{0} keys are not supported; make an RSA, EC (P-256, P-384, P-521), Ed25519 or ML-DSA key"
    )]
    UnsupportedKeyType(String),
    #[error(
        "the file is protected by {0}, which is not supported; export it again with AES-256-CBC \
         and SHA-256"
    )]
    UnsupportedProtection(String),
    #[error(
        "this is a Java keystore (JKS or JCEKS); convert it with: keytool -importkeystore \
         -srckeystore FILE -destkeystore key.p12 -deststoretype PKCS12"
    )]
    JavaKeystore,
    #[error(
        "this is an OpenSSH or PuTTY key; convert a copy of an RSA or ECDSA one with: ssh-keygen \
         -p -m PKCS8 -f COPY (a public key: ssh-keygen -e -m PKCS8 -f FILE)"
    )]
    OpenSsh,
    #[error(
        "the file asks for more than {} password-hash iterations in all; export it again with \
         fewer",
        grouped(*.0)
    )]
    TooManyIterations(u64),
    #[error(
        "the file holds more than {0} keys and certificates; export only the key and its chain"
    )]
    TooManyEntries(usize),
}

impl From<ImportError> for Error {
    fn from(error: ImportError) -> Self {
        use ImportError::*;
        let code = match error {
            Empty | Unrecognised | Truncated | Damaged(_) | NothingUsable | Jwk(_) => {
                Code::InvalidKey
            }
            NotACertificate | CertificateMismatch | PublicKeyMismatch => Code::InvalidKey,
            NoCertificate | LeftOver | AnAuthority => Code::InvalidKey,
            NoPrivateKey => Code::NoPrivateKey,
            NeedsNoPassword | PasswordMissing | WrongPassword | SeparateKeyPassword => {
                Code::WrongPassword
            }
            SeveralKeys(_) => Code::SeveralKeys,
            UnknownAlias(_) => Code::InvalidRequest,
            UnsupportedCurve(_)
            | UnsupportedKeyType(_)
            | UnsupportedProtection(_)
            | EncryptedJwk
            | JavaKeystore
            | OpenSsh => Code::UnsupportedKey,
            TooManyIterations(_) | TooManyEntries(_) => Code::LimitExceeded,
        };
        code.because(error.to_string())
    }
}
