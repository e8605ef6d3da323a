//! Query parameters, and paging by `$top` and `$skip`.

use percent_encoding::percent_decode_str;

use crate::api::envelope::List;
use crate::api::parameter::{COUNT, DRY_RUN, MAX_PAGE, Parameter, SEARCH, SKIP, TOP};
use crate::clock::Timestamp;
use crate::encoding::date::Date;
use crate::error::{Error, Result, quoted};
use crate::keyset::KeysetName;
use crate::named::Named;
use crate::service::Page;
use crate::warning::{Warning, WarningCode};

/// Where a URL can carry a query key.
pub const API_KEY_PARAMETER: &str = "api-key";

const MAX_NAMES_IN_A_WARNING: usize = 20;

/// Not `Debug`: it can hold an access key.
pub struct Query(Vec<Pair>);

struct Pair {
    name: String,
    /// With each `+` kept, since a time zone that is typed into a URL holds one.
    value: String,
    undecoded: String,
}

impl Query {
    /// Reads what follows the `?`.
    pub fn parse(raw: &str) -> Self {
        let read = |pair: &str| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            Pair {
                name: decode(name),
                value: decode(value),
                undecoded: value.to_owned(),
            }
        };
        let pairs = raw.split('&').filter(|pair| !pair.is_empty());
        Self(pairs.map(read).collect())
    }

    /// In any letter case, and with or without OData's `$`.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.0.iter().filter(move |pair| pair.is_named(name));
        named.map(|pair| pair.value.as_str())
    }

    /// Free text, in which a `+` is a space, as forms and most clients write one.
    pub fn text(&self, parameter: &Parameter) -> Result<Option<String>> {
        let Some(pair) = self.0.iter().find(|pair| pair.is_named(parameter.name)) else {
            return Ok(None);
        };
        let text = decode(&pair.undecoded.replace('+', " "));
        if text.trim().is_empty() || text.contains(char::is_control) {
            return Err(Error::invalid(format!(
                "'{}' is empty or holds a control character; leave it out to get everything",
                parameter.name
            )));
        }
        Ok(Some(text))
    }

    /// Names the parameters that are not among `known`, and that no route takes for granted.
    pub fn warn_of_unknown(&self, known: &[&Parameter]) -> Option<Warning> {
        let known = known.iter().map(|parameter| parameter.name);
        let known: Vec<_> = known.chain([API_KEY_PARAMETER, DRY_RUN.name]).collect();
        let unknown: Vec<_> = self
            .0
            .iter()
            .filter(|pair| !known.iter().any(|name| pair.is_named(name)))
            .take(MAX_NAMES_IN_A_WARNING)
            .map(|pair| quoted(&pair.name))
            .collect();
        let message = format!("ignored as unknown: {}", unknown.join(", "));
        (!unknown.is_empty()).then(|| WarningCode::UnknownMember.because(message))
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

    /// `true` or `false`, in any letter case.
    pub fn flag(&self, parameter: &Parameter) -> Result<Option<bool>> {
        let read = |text: &str| text.trim().to_ascii_lowercase().parse();
        let flag = self.get(parameter).map(read).transpose();
        flag.map_err(|_| Error::invalid(format!("'{}' must be true or false", parameter.name)))
    }

    /// A script that deletes what a filter returned must never be handed everything.
    ///
    /// A route that `takes_search` has its own `search`, which is not OData's `$search`.
    pub fn refuse_filters(&self, takes_search: bool) -> Result<()> {
        let is_ours = |pair: &Pair| takes_search && pair.name.eq_ignore_ascii_case(SEARCH.name);
        for name in ["$filter", "$search", "$orderby"] {
            if self
                .0
                .iter()
                .any(|pair| pair.is_named(name) && !is_ours(pair))
            {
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

    /// Like `paging`, for a list that programs expect whole unless they send `$top`.
    pub fn paging_on_request(&self) -> Result<Paging> {
        let mut paging = self.paging()?;
        if !self.has(TOP.name) {
            paging.top = usize::MAX;
        }
        Ok(paging)
    }

    /// `url` with those of `filters` that this query has, ready for more parameters.
    pub fn link(&self, url: &str, filters: &[&Parameter]) -> String {
        let mut link = format!("{url}?");
        for filter in filters {
            if let Some(pair) = self.0.iter().find(|pair| pair.is_named(filter.name)) {
                link += &format!("{}={}&", filter.name, pair.undecoded);
            }
        }
        link
    }

    fn get(&self, parameter: &Parameter) -> Option<&str> {
        self.all(parameter.name).next().map(str::trim)
    }

    /// 0 or more.
    pub fn whole_number(&self, parameter: &Parameter) -> Result<Option<usize>> {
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

impl Pair {
    fn is_named(&self, name: &str) -> bool {
        let given = self.name.trim_start_matches('$');
        given.eq_ignore_ascii_case(name.trim_start_matches('$'))
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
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
            take: self.top.saturating_add(1),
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
