//! Query parameters, and paging by `$top` and `$skip`.

use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde_json::{Value, json};

use crate::clock::Timestamp;
use crate::encoding::date::Date;
use crate::error::{Error, Result};

const MAX_PAGE: usize = 1000;

/// Not `Debug`: it can hold an access key.
pub struct Query(Vec<(String, String)>);

impl Query {
    /// A `+` stays a plus: no parameter here holds spaces, and a time zone typed into a URL holds one.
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
        let named = move |(given, _): &&(String, String)| {
            given.trim_start_matches('$').eq_ignore_ascii_case(name)
        };
        self.0.iter().filter(named).map(|(_, value)| value.as_str())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next().map(str::trim)
    }

    pub fn date(&self, name: &str) -> Result<Option<Timestamp>> {
        let Some(text) = self.get(name) else {
            return Ok(None);
        };
        // A form encoder writes the space between day and time as a plus.
        let date = Date::parse(text)
            .or_else(|error| Date::parse(&text.replacen('+', " ", 1)).map_err(|_| error));
        Ok(date
            .map_err(|error| error.within(format_args!("'{name}'")))?
            .timestamp())
    }

    /// A script that deletes what a filter returned must never be handed everything.
    pub fn refuse_filters(&self) -> Result<()> {
        match ["filter", "search", "orderby"]
            .into_iter()
            .find(|name| self.get(name).is_some())
        {
            Some(name) => Err(Error::invalid(format!(
                "${name} is not supported; leave it out and work on the whole list"
            ))),
            None => Ok(()),
        }
    }

    pub fn wants_count(&self) -> bool {
        self.get("count")
            .is_some_and(|count| count.eq_ignore_ascii_case("true"))
    }

    pub fn page(&self) -> Result<Page> {
        let count = |name| match self.get(name) {
            None => Ok(None),
            // What is too large to parse is past any list's end.
            Some(text) if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) => {
                Ok(Some(text.parse().unwrap_or(usize::MAX)))
            }
            Some(_) => Err(Error::invalid(format!(
                "${name} must be a whole number, 0 or more"
            ))),
        };
        Ok(Page {
            top: count("top")?.unwrap_or(MAX_PAGE).min(MAX_PAGE),
            skip: count("skip")?.unwrap_or(0),
        })
    }
}

pub struct Page {
    top: usize,
    pub skip: usize,
}

impl Page {
    /// One more than fits, which tells whether another page follows.
    pub fn lookahead(&self) -> usize {
        self.top + 1
    }

    /// `url` ends in `?` or `&`.
    pub fn body<T: Serialize>(&self, mut items: Vec<T>, url: &str) -> Value {
        let has_more = self.top > 0 && items.len() > self.top;
        items.truncate(self.top);
        let mut body = json!({ "value": items });
        if has_more {
            body["@odata.nextLink"] =
                format!("{url}$top={}&$skip={}", self.top, self.skip + self.top).into();
        }
        body
    }
}
