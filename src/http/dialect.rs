//! How Microsoft Graph's spelling maps to ours. The handlers and the data are the same.

use std::borrow::Cow;

use crate::api::keyset::KeysetView;
use crate::error::Code;

const PREFIX: &str = "B2C_1A_";
const GRAPH_KEYS: &str = "keys_v2";

/// The spelling of paths, fields and error codes that a request uses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Native,
    Graph,
}

impl Dialect {
    /// Where the keysets are.
    pub(super) fn collection_path(self) -> &'static str {
        match self {
            Self::Native => "/v1/keysets",
            Self::Graph => "/beta/trustFramework/keySets",
        }
    }

    /// What the ids of the keysets that this dialect sees begin with.
    pub(super) fn prefix(self) -> &'static str {
        match self {
            Self::Native => "",
            Self::Graph => PREFIX,
        }
    }

    /// The stored name for one that a request gave. Graph adds its prefix if that is missing.
    pub(super) fn keyset_name(self, given: &str) -> String {
        if given.is_empty() || strip_prefix_in_any_case(given, self.prefix()).is_some() {
            given.to_owned()
        } else {
            format!("{PREFIX}{given}")
        }
    }

    /// The fields of requests that only the other dialect has.
    pub(super) fn foreign_members(self) -> &'static [&'static str] {
        match self {
            Self::Native => &[GRAPH_KEYS],
            Self::Graph => &[],
        }
    }

    /// Adds the fields that only this dialect's answers have.
    pub(super) fn adapt(self, view: &mut KeysetView) {
        if self == Self::Graph {
            view.keys_v2 = Some(view.keys.clone());
        }
    }

    /// B2C's own codes where scripts are known to look for them, and ours otherwise.
    pub(super) fn error_name_and_status(self, code: Code) -> (&'static str, u16) {
        let (name, status) = code.name_and_status();
        match code {
            _ if self == Self::Native => (name, status),
            Code::KeysetNotFound => ("AADB2C90073", 400),
            Code::KeysetExists => ("AADB2C95028", status),
            Code::WrongPassword => ("AADB2C95025", status),
            Code::MixedUse => ("AADB2C95042", status),
            Code::MixedKind => ("AADB2C95032", status),
            Code::KeyExists => ("AADB2C90180", status),
            _ => (name, status),
        }
    }
}

/// The native segments for a path under `/beta`. They match no route if it is not about keysets.
pub fn native_path(segments: &[Cow<'_, str>]) -> Option<Vec<Cow<'static, str>>> {
    let mut given = segments.iter().filter(|segment| !segment.is_empty());
    given
        .next()
        .filter(|first| first.eq_ignore_ascii_case("beta"))?;
    if !given
        .next()
        .is_some_and(|second| second.eq_ignore_ascii_case("trustFramework"))
    {
        return Some(Vec::new());
    }
    let mut native = vec![Cow::Borrowed("v1")];
    for segment in given {
        // Names and keys alternate, and a key is taken as it is: a kid may look like anything.
        if native.len() % 2 == 0 {
            native.push(segment.to_string().into());
            continue;
        }
        let (name, argument) = segment
            .strip_suffix(')')
            .and_then(|call| call.split_once('('))
            .unwrap_or((segment, ""));
        let name = strip_prefix_in_any_case(name, "microsoft.graph.").unwrap_or(name);
        native.push(if name.eq_ignore_ascii_case(GRAPH_KEYS) {
            "keys".into()
        } else {
            name.to_owned().into()
        });
        if !argument.is_empty() {
            let quoted = argument
                .strip_prefix('\'')
                .and_then(|rest| rest.strip_suffix('\''));
            native.push(quoted.unwrap_or(argument).replace("''", "'").into());
        }
    }
    Some(native)
}

fn strip_prefix_in_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    text.split_at_checked(prefix.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(prefix))
        .map(|(_, rest)| rest)
}
