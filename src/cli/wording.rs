//! The service names the fields of a request. Someone who typed a command knows only its flags.

use clap::{ArgMatches, Command};

/// Each field, with the flags that can set it. The first that a command has is meant.
const FLAGS_BY_MEMBER: [(&str, &[&str]); 33] = [
    ("alg", &["alg"]),
    ("alias", &["alias"]),
    ("alsoPublish", &["also-publish"]),
    ("certificate", &["certificate"]),
    ("claims", &["claims"]),
    ("crv", &["crv"]),
    ("dnsNames", &["dns-name"]),
    ("exp", &["exp"]),
    ("expiresIn", &["expires-in"]),
    ("exportable", &["exportable"]),
    ("header", &["header"]),
    ("id", &["as"]),
    ("issuer", &["issuer"]),
    ("items", &["batch"]),
    ("keyHeaders", &["key-header"]),
    ("keyset", &["keyset"]),
    ("kid", &["kid"]),
    ("kty", &["kty"]),
    ("limits", &["limits"]),
    ("maxTokenLifetimeSeconds", &["max-token-lifetime"]),
    ("nbf", &["nbf"]),
    ("password", &["password-file"]),
    ("payload", &["payload-file"]),
    ("provider", &["provider"]),
    ("role", &["role"]),
    ("rotation", &["rotate-every"]),
    ("rotation.everySeconds", &["rotate-every"]),
    ("search", &["search"]),
    ("size", &["size"]),
    ("subject", &["subject", "certificate"]),
    ("to", &["to"]),
    ("use", &["use"]),
    ("validForSeconds", &["certificate-valid-for"]),
];

/// What is no flag of any command.
const PHRASES: [(&str, &str); 9] = [
    ("'certificate': 'subject'", "'subject'"),
    ("change 'kind'", "name that kind"),
    ("'key' is", "the file is"),
    ("'certificate' is empty", "the file is empty"),
    ("'k' is", "the secret is"),
    (
        "send base64 of the file, PEM text or a JWK",
        "name a key file",
    ),
    (
        "send base64 of a PKCS#12, PEM or DER file, PEM text, or a JWK",
        "name a PKCS#12, PEM, DER or JWK file",
    ),
    ("importKey", "`key upload`"),
    ("uploadSecret", "`key add-secret`"),
];

/// After these words, a name in quotes is the user's own and no field.
const BEFORE_A_NAME: [&str; 6] = ["claim ", "kind ", "keyset ", "provider ", "key ", "named "];

/// The flags of the command that was typed.
pub struct Wording(Vec<String>);

impl Wording {
    pub fn of(mut command: &Command, mut matches: &ArgMatches) -> Self {
        while let Some((name, inner)) = matches.subcommand()
            && let Some(subcommand) = command.find_subcommand(name)
        {
            (command, matches) = (subcommand, inner);
        }
        let flags = command.get_arguments().filter_map(|arg| arg.get_long());
        Self(flags.map(str::to_owned).collect())
    }

    /// A message of the service, in the terms of this command.
    pub fn translate(&self, message: &str) -> String {
        let mut message = message.to_owned();
        for (phrase, replacement) in PHRASES {
            message = message.replace(phrase, replacement);
        }
        for (member, flags) in FLAGS_BY_MEMBER {
            if let Some(flag) = flags
                .iter()
                .find(|flag| self.0.iter().any(|it| it == *flag))
            {
                message = replace_member(&message, member, flag);
            }
        }
        message
    }
}

fn replace_member(message: &str, member: &str, flag: &str) -> String {
    let quoted = format!("'{member}'");
    let mut pieces = message.split(&quoted);
    let mut replaced = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        if BEFORE_A_NAME.iter().any(|word| replaced.ends_with(word)) {
            replaced += &quoted;
        } else {
            replaced += &format!("--{flag}");
        }
        replaced += piece;
    }
    replaced
}
