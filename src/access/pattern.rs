//! The entries of a limit's `oneOf` and of a trust rule's `match`.

/// A string that a claim must be or, if it ends in `*`, begin with.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern(pub String);

impl Pattern {
    /// The `*` matches no white space or control character: a verifier that splits or trims the
    /// claim could otherwise be handed a second value.
    pub fn fits(&self, text: &str) -> bool {
        match self.0.strip_suffix('*') {
            None => self.0 == text,
            Some(prefix) => text
                .strip_prefix(prefix)
                .is_some_and(|rest| !rest.contains(|c: char| c.is_whitespace() || c.is_control())),
        }
    }
}

/// Whether `text` fits one of `patterns`.
pub fn any_fits(patterns: &[Pattern], text: &str) -> bool {
    patterns.iter().any(|pattern| pattern.fits(text))
}

/// Whether the claim is a list of words with spaces between them (RFC 6749, 3.3).
pub fn is_a_scope(claim: &str) -> bool {
    claim == "scope" || claim == "scp"
}

/// The words of a scope.
pub fn words(scope: &str) -> impl Iterator<Item = &str> {
    scope.split(' ').filter(|word| !word.is_empty())
}
