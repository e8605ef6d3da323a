//! Query parameters, and paging by `$top` and `$skip`.

use percent_encoding::percent_decode_str;

use crate::api::envelope::List;
use crate::api::parameter::{COUNT, DRY_RUN, MAX_PAGE, Parameter, SKIP, TOP};
use crate::clock::Timestamp;
use crate::encoding::date::Date;
use crate::error::{Error, Result};
use crate::keyset::KeysetName;
use crate::named::Named;
use crate::service::Page;

/// Not `Debug`: it can hold an access key.
pub struct Query(Vec<(String, String)>);

impl Query {
    /// A `+` stays a plus: no parameter here holds spaces, and a time zone typed into a URL holds
    /// one.
    pub fn parse(raw: &str) -> Self {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let pairs = raw
            .split('&')
            .filter(|pair| !pair.is_empty())
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        Self(
            pairs
                .map(|(name, value)| (decode(name), decode(value)))
                .collect(),
        )
    }

    /// In any letter case, and with or without OData's `$`.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let name = name.trim_start_matches('$');
        let is_named = move |given: &str| given.trim_start_matches('$').eq_ignore_ascii_case(name);
        self.0
            .iter()
            .filter(move |(given, _)| is_named(given))
            .map(|(_, value)| value.as_str())
    }

    /// Whether it is there, with whatever value.
    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// A date in any form that a body may have.
    pub fn date(&self, parameter: &Parameter) -> Result<Option<Timestamp>> {
        let Some(text) = self.get(parameter) else {
            return Ok(None);
        };
        // A form encoder writes the space between day and time as a plus.
        let with_a_space = || Date::parse(&text.replacen('+', " ", 1));
        match Date::parse(text).or_else(|error| with_a_space().map_err(|_| error)) {
            Ok(date) => Ok(date.timestamp()),
            Err(error) => Err(error.within(format_args!("'{}'", parameter.name))),
        }
    }

    /// One of the names of `T`.
    pub fn choice<T: Named>(&self, parameter: &Parameter) -> Result<Option<T>> {
        let unknown = || {
            Error::invalid(format!(
                "'{}' must be one of {}",
                parameter.name,
                T::choices()
            ))
        };
        self.get(parameter)
            .map(|text| T::parse(text).ok_or_else(unknown))
            .transpose()
    }

    /// The name of a keyset, in lower case.
    pub fn folded_name(&self, parameter: &Parameter) -> Result<Option<String>> {
        let Some(text) = self.get(parameter) else {
            return Ok(None);
        };
        match KeysetName::parse(text) {
            Some(name) => Ok(Some(name.folded())),
            None => Err(Error::invalid(format!(
                "'{}' is not a name that a keyset can have",
                parameter.name
            ))),
        }
    }

    /// A script that deletes what a filter returned must never be handed everything.
    pub fn refuse_filters(&self) -> Result<()> {
        for name in ["$filter", "$search", "$orderby"] {
            if self.has(name) {
                return Err(Error::invalid(format!(
                    "{name} is not supported; leave it out and work on the whole list"
                )));
            }
        }
        Ok(())
    }

    /// Whatever is unclear is refused, since a dry run that is missed is a real change.
    pub fn is_dry_run(&self) -> Result<bool> {
        let values: Vec<_> = [DRY_RUN.name, "dry-run", "dry_run"]
            .into_iter()
            .flat_map(|name| self.all(name))
            .collect();
        let all_are = |word: &str| {
            values
                .iter()
                .all(|value| value.trim().eq_ignore_ascii_case(word))
        };
        if all_are("false") {
            Ok(false)
        } else if all_are("true") {
            Ok(true)
        } else {
            Err(Error::invalid("'dryRun' must be true or false"))
        }
    }

    /// Whether a list is to say how long it is in all.
    pub fn wants_count(&self) -> bool {
        self.get(&COUNT)
            .is_some_and(|count| count.eq_ignore_ascii_case("true"))
    }

    /// `$top` and `$skip`.
    pub fn paging(&self) -> Result<Paging> {
        Ok(Paging {
            top: self.whole_number(&TOP)?.unwrap_or(MAX_PAGE).min(MAX_PAGE),
            skip: self.whole_number(&SKIP)?.unwrap_or(0),
        })
    }

    fn get(&self, parameter: &Parameter) -> Option<&str> {
        self.all(parameter.name).next().map(str::trim)
    }

    fn whole_number(&self, parameter: &Parameter) -> Result<Option<usize>> {
        let Some(text) = self.get(parameter) else {
            return Ok(None);
        };
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(Error::invalid(format!(
                "{} must be a whole number, 0 or more",
                parameter.name
            )));
        }
        // What is too large to parse is past any list's end.
        Ok(Some(text.parse().unwrap_or(usize::MAX)))
    }
}

/// The page of a list that a request asks for.
pub struct Paging {
    top: usize,
    skip: usize,
}

impl Paging {
    /// One more entry than fits, which tells whether another page follows.
    pub fn with_lookahead(&self) -> Page {
        Page {
            skip: self.skip,
            take: self.top + 1,
        }
    }

    /// The page, from the entries that `with_lookahead` asked for. `url` ends in `?` or `&`.
    pub fn list<T>(&self, mut entries: Vec<T>, url: &str) -> List<T> {
        let Self { top, skip } = *self;
        let has_more = top > 0 && entries.len() > top;
        entries.truncate(top);
        List {
            next_link: has_more.then(|| format!("{url}$top={top}&$skip={}", skip + top)),
            ..entries.into()
        }
    }
}
