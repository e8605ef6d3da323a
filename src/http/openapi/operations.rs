//! What each operation is for, takes and gives. A new operation without an entry does not compile.

use crate::access::Operation;

pub struct Description {
    pub tag: &'static str,
    pub summary: &'static str,
    /// Besides those in the path.
    pub parameters: &'static [&'static str],
    pub request: Option<&'static str>,
    pub answer: Answer,
}

/// Names are those of schemas.
#[derive(Clone, Copy)]
pub enum Answer {
    Nothing,
    Text(&'static str),
    AnyObject,
    One(&'static str),
    /// One, with warnings.
    Changed(&'static str),
    Created(&'static str),
    List(&'static str),
}

#[rustfmt::skip]
pub fn describe(operation: Operation) -> Description {
    use {Answer::*, Operation::*};
    let (tag, summary, parameters, request, answer): (_, _, &[&str], _, _) = match operation {
        Health => ("service", "Whether the process lives", &[], None, AnyObject),
        Ready => ("service", "Whether the replica is loaded and not stale", &[], None, AnyObject),
        OpenApi => ("service", "This document", &[], None, AnyObject),
        Console => ("service", "The console", &[], None, Text("text/html")),
        Metrics => ("service", "Prometheus metrics", &[], None, Text("application/openmetrics-text")),

        Jwks => ("relying parties", "A keyset's public keys, the active one first", &[], None, One("Jwks")),
        DefaultJwks => ("relying parties", "The public keys of the keyset `default`", &[], None, One("Jwks")),
        Discovery => ("relying parties", "A keyset's OpenID discovery document", &[], None, One("Discovery")),

        ListKeysets => ("keysets", "List keysets and backups by id", &["$top", "$skip"], None, List("Keyset")),
        CountKeysets => ("keysets", "Count keysets", &[], None, Text("text/plain")),
        CreateKeyset => ("keysets", "Create a keyset", &[], Some("NewKeyset"), Created("Keyset")),
        GetKeyset => ("keysets", "Read a keyset or a backup", &[], None, One("Keyset")),
        ReplaceKeyset => ("keysets", "Change a keyset, and disable the keys that `keys` leaves out", &["If-Match"], Some("KeysetChange"), Changed("Keyset")),
        UpdateKeyset => ("keysets", "Change a keyset's settings, or add keys", &["If-Match"], Some("KeysetChange"), Changed("Keyset")),
        DeleteKeyset => ("keysets", "Move a keyset to its backup, or delete a backup for good", &["If-Match"], None, Nothing),
        RestoreKeyset => ("keysets", "Restore a backup", &[], Some("RestoreRequest"), Changed("Keyset")),
        Status => ("keysets", "Which key is active when, and what trouble is ahead", &["from"], None, One("KeysetStatus")),

        GenerateKey => ("keys", "Generate a key", &[], Some("GenerateRequest"), Changed("Key")),
        UploadSecret => ("keys", "Add a secret that you already have", &[], Some("SecretRequest"), Changed("Key")),
        UploadPkcs12 => ("keys", "Upload a file that holds a private key", &[], Some("UploadRequest"), Changed("Key")),
        UploadCertificate => ("keys", "Upload a certificate, with or without its private key", &[], Some("UploadRequest"), Changed("Key")),
        ImportKey => ("keys", "Upload a key as PEM, DER, PKCS#12 or a JWK", &[], Some("UploadRequest"), Changed("Key")),
        GetActiveKey => ("keys", "The key that is active now, or at a given date", &["at"], None, One("Key")),
        ListKeys => ("keys", "List a keyset's keys by date", &[], None, List("Key")),
        CountKeys => ("keys", "Count a keyset's keys", &[], None, Text("text/plain")),
        GetKey => ("keys", "Read a key", &[], None, One("Key")),
        UpdateKey => ("keys", "Disable or enable a key, or change its dates", &[], Some("KeyChange"), Nothing),
        Rotate => ("keys", "Make another key active now", &[], Some("RotateRequest"), Changed("Key")),

        Sign => ("tokens", "Sign claims or bytes with the active key", &[], Some("SignRequest"), One("Signed")),
        SignBatch => ("tokens", "Sign up to 1,000 tokens with one key", &[], Some("BatchRequest"), List("Signed")),
        Verify => ("tokens", "Verify a token against the trusted keys", &[], Some("VerifyRequest"), One("Verdict")),
        Encrypt => ("tokens", "Encrypt bytes as a compact JWE", &[], Some("EncryptRequest"), One("Encrypted")),
        Decrypt => ("tokens", "Decrypt a compact JWE", &[], Some("DecryptRequest"), One("Decrypted")),
        ExportActiveKey => ("tokens", "The active key of an exportable keyset, with its private members", &[], None, One("Jwk")),

        ListAccessKeys => ("access", "List access keys with their values", &["kind", "keyset"], None, List("AccessKey")),
        CreateAccessKey => ("access", "Create an access key", &[], Some("NewAccessKey"), Created("AccessKey")),
        RegenerateAccessKey => ("access", "Give an access key a new value", &[], None, One("AccessKey")),
        DeleteAccessKey => ("access", "Delete an access key", &[], None, Nothing),
        GetKeysetAccessKey => ("access", "A keyset's access key of that name, else the host key", &[], None, Changed("AccessKey")),
        Audit => ("access", "The audit trail, newest first", &["keyset", "$top", "$skip"], None, List("AuditEvent")),
    };
    Description { tag, summary, parameters, request, answer }
}
