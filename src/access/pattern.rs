//! The entries of a limit's `oneOf` and of a trust rule's `match`.

/// Strings of which a claim must be one or, for those that end in `*`, begin with one.
///
/// The `*` matches no white space or control character: a verifier that splits or trims the claim
/// could otherwise be handed a second value. A caller can send thousands of values against thousands
/// of entries, so each is found by a binary search.
#[derive(Clone, Debug, PartialEq)]
pub struct Patterns {
    /// As they were written.
    entries: Vec<String>,
    /// Sorted.
    exact: Vec<String>,
    /// Without their `*`, sorted by `head_and_tail`. None of them makes another needless, so only the
    /// last one that sorts before a text can fit it.
    prefixes: Vec<String>,
}

impl Patterns {
    pub fn new(entries: Vec<String>) -> Self {
        let mut exact = Vec::new();
        let mut prefixes = Vec::new();
        for entry in &entries {
            match entry.strip_suffix('*') {
                Some(prefix) => prefixes.push(prefix.to_owned()),
                None => exact.push(entry.clone()),
            }
        }
        exact.sort();
        prefixes.sort_by(|one, other| head_and_tail(one).cmp(&head_and_tail(other)));
        prefixes.dedup_by(|later, earlier| is_prefix_of(earlier, later));
        Self {
            entries,
            exact,
            prefixes,
        }
    }

    /// As they were written.
    pub fn entries(&self) -> &[String] {
        &self.entries
    }

    /// Whether `text` fits one of them.
    pub fn fits(&self, text: &str) -> bool {
        if self
            .exact
            .binary_search_by(|entry| entry.as_str().cmp(text))
            .is_ok()
        {
            return true;
        }
        let parts = head_and_tail(text);
        let after = self
            .prefixes
            .partition_point(|prefix| head_and_tail(prefix) <= parts);
        self.prefixes[..after]
            .last()
            .is_some_and(|prefix| is_prefix_of(prefix, text))
    }

    /// Whether some text fits both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let has_one_that_fits = |one: &Self, other: &Self| {
            let mut shortest_texts = one.exact.iter().chain(&one.prefixes);
            shortest_texts.any(|text| other.fits(text))
        };
        has_one_that_fits(self, other) || has_one_that_fits(other, self)
    }
}

/// Whether the claim is a list of words with spaces between them (RFC 6749, 3.3).
pub fn is_a_scope(claim: &str) -> bool {
    claim == "scope" || claim == "scp"
}

/// The words of a scope.
pub fn words(scope: &str) -> impl Iterator<Item = &str> {
    scope.split(' ').filter(|word| !word.is_empty())
}

/// Splits after the last character that a `*` does not match.
fn head_and_tail(text: &str) -> (&str, &str) {
    let head = text.trim_end_matches(|c: char| !c.is_whitespace() && !c.is_control());
    text.split_at(head.len())
}

fn is_prefix_of(prefix: &str, text: &str) -> bool {
    text.strip_prefix(prefix)
        .is_some_and(|rest| head_and_tail(rest).0.is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn fits_one_by_one(entries: &[String], text: &str) -> bool {
        entries.iter().any(|entry| match entry.strip_suffix('*') {
            Some(prefix) => text
                .strip_prefix(prefix)
                .is_some_and(|rest| !rest.contains([' ', '\n'])),
            None => entry == text,
        })
    }

    proptest! {
        #[test]
        fn the_search_agrees_with_trying_each_entry(
            entries in prop::collection::vec("[ab \n*]{0,3}\\*?", 0..8),
            texts in prop::collection::vec("[ab \n*]{0,5}", 20),
        ) {
            let patterns = Patterns::new(entries.clone());
            for text in texts {
                prop_assert_eq!(patterns.fits(&text), fits_one_by_one(&entries, &text), "{:?}", text);
            }
        }
    }
}
