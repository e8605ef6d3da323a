//! Finding the route for a request's method and path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::app::Address;
use super::dialect::{self, Dialect};
use super::route::Route;

/// The message of a 404 for a path.
pub const NO_SUCH_ROUTE: &str =
    "there is no such route; /openapi.json lists them, and the console is at /console/";

const KEYSET_PARAMETER: &str = "{id}";
/// No route has more.
const USUAL_SEGMENTS: usize = 8;

/// The routes, each with the segments of its path. The first match counts.
pub struct Router(Vec<(Route, Vec<&'static str>)>);

/// A path as the native API spells it.
pub struct Path<'a> {
    pub dialect: Dialect,
    segments: Vec<Cow<'a, str>>,
}

impl Router {
    pub fn new(routes: impl IntoIterator<Item = Route>) -> Self {
        let with_pattern = |route: Route| {
            let pattern = route
                .endpoint
                .path
                .trim_end_matches('/')
                .split('/')
                .skip(1)
                .collect();
            (route, pattern)
        };
        Self(routes.into_iter().map(with_pattern).collect())
    }

    /// The route, and what the path names. HEAD finds the route for GET.
    pub fn find(&self, method: &str, path: &Path<'_>) -> Option<(&Route, Address)> {
        let method = if method == "HEAD" { "GET" } else { method };
        let (route, pattern) = self
            .matching(path)
            .find(|(route, _)| route.endpoint.method == method)?;
        let mut address = Address {
            dialect: path.dialect,
            keyset: route.endpoint.fixed_keyset.to_owned(),
            item: String::new(),
        };
        for (part, segment) in pattern.iter().zip(&path.segments) {
            if *part == KEYSET_PARAMETER {
                address.keyset = path.dialect.keyset_name(segment);
            } else if is_parameter(part) {
                address.item = segment.to_string();
            }
        }
        Some((route, address))
    }

    /// For the `Allow` header. Empty if no route has this path.
    pub fn allowed_methods(&self, path: &Path<'_>) -> String {
        let methods: Vec<_> = self
            .matching(path)
            .map(|(route, _)| route.endpoint.method)
            .collect();
        methods.join(", ")
    }

    fn matching<'a>(
        &'a self,
        path: &Path<'_>,
    ) -> impl Iterator<Item = &'a (Route, Vec<&'static str>)> {
        self.0.iter().filter(|(route, pattern)| {
            path.fits(pattern) && route.endpoint.dialects.contains(&path.dialect)
        })
    }
}

impl<'a> Path<'a> {
    /// Reads either dialect. A slash at the end makes no difference.
    pub fn parse(raw: &'a str) -> Self {
        let trimmed = raw.strip_suffix('/').unwrap_or(raw);
        let mut segments = Vec::with_capacity(USUAL_SEGMENTS);
        // Split before decoding: a kid may hold a slash.
        for segment in trimmed.split('/').skip(1) {
            if segment.contains('%') {
                segments.push(percent_decode_str(segment).decode_utf8_lossy());
            } else {
                segments.push(segment.into());
            }
        }
        match dialect::native_path(&segments) {
            Some(segments) => Self {
                dialect: Dialect::Graph,
                segments,
            },
            None => Self {
                dialect: Dialect::Native,
                segments,
            },
        }
    }

    fn fits(&self, pattern: &[&str]) -> bool {
        let fits = |(part, segment): (&&str, &Cow<'_, str>)| match self.dialect {
            _ if is_parameter(part) => !segment.is_empty(),
            Dialect::Native => part == segment,
            Dialect::Graph => part.eq_ignore_ascii_case(segment),
        };
        pattern.len() == self.segments.len() && pattern.iter().zip(&self.segments).all(fits)
    }
}

fn is_parameter(part: &str) -> bool {
    part.starts_with('{')
}
