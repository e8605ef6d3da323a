//! What a request can carry outside its body.

use utoipa::openapi::{ObjectBuilder, Type};

use super::schema;
use crate::access::AccessKeyKind;
use crate::named::Named;
use crate::warning::Severity;

/// The most entries in one page of a list, and the number unless `$top` says otherwise.
pub const MAX_PAGE: usize = 1000;

/// A parameter, with what the OpenAPI document says of it.
pub struct Parameter {
    pub name: &'static str,
    /// `path`, `query` or `header`.
    pub place: &'static str,
    pub description: &'static str,
    pub schema: fn() -> ObjectBuilder,
}

pub const KEYSET_NAME: Parameter = Parameter {
    name: "id",
    place: "path",
    description: "A keyset's id in any letter case, or the name of its `.bak`.",
    schema: || schema::keyset_name().examples(["default"]),
};

pub const KID: Parameter = Parameter {
    name: "kid",
    place: "path",
    description: "A key's id.",
    schema: schema::kid,
};

pub const NAME: Parameter = Parameter {
    name: "name",
    place: "path",
    description: "The name of an access key or a trust rule, in any letter case.",
    schema: || schema::text().min_length(Some(1)).examples(["default"]),
};

pub const ACCESS_KEY_ID: Parameter = Parameter {
    name: "accessKeyId",
    place: "path",
    description: "An access key's id.",
    schema: || schema::text().min_length(Some(1)).examples(["secondary"]),
};

/// Every parameter that a route's path can name.
pub const IN_PATHS: [&Parameter; 4] = [&KEYSET_NAME, &KID, &NAME, &ACCESS_KEY_ID];

pub const IF_MATCH: Parameter = Parameter {
    name: "If-Match",
    place: "header",
    description: "The ETag that was read. 412 if it has changed since.",
    schema: schema::text,
};

pub const IF_NONE_MATCH: Parameter = Parameter {
    name: "If-None-Match",
    place: "header",
    description: "With `*`, the call only creates. 412 if the name is taken.",
    schema: schema::text,
};

pub const DRY_RUN: Parameter = Parameter {
    name: "dryRun",
    place: "query",
    description: "With `true`, the call gives its response and warnings, and changes nothing.",
    schema: || ObjectBuilder::new().schema_type(Type::Boolean),
};

pub const PREFER: Parameter = Parameter {
    name: "Prefer",
    place: "header",
    description: "With `return=representation`, the response is the key with its warnings.",
    schema: schema::text,
};

/// The value of `Prefer` that asks for a body where there would be none (RFC 7240).
pub const RETURN_REPRESENTATION: &str = "return=representation";

pub const TOP: Parameter = Parameter {
    name: "$top",
    place: "query",
    description: "The size of a page. The default is also the most that a page holds.",
    schema: || whole_number().default(Some(MAX_PAGE.into())),
};

pub const OPTIONAL_TOP: Parameter = Parameter {
    description: "The size of a page, at most 1,000. Without it, the whole list is one response.",
    schema: whole_number,
    ..TOP
};

pub const SKIP: Parameter = Parameter {
    name: "$skip",
    place: "query",
    description: "How many entries to skip.",
    schema: whole_number,
};

pub const COUNT: Parameter = Parameter {
    name: "$count",
    place: "query",
    description: "With `true`, the response has `@odata.count`: the length of the whole list.",
    schema: || ObjectBuilder::new().schema_type(Type::Boolean),
};

pub const SEARCH: Parameter = Parameter {
    name: "search",
    place: "query",
    description: "Only keysets whose id holds this text, in any letter case.",
    schema: || schema::text().min_length(Some(1)),
};

pub const SEVERITY: Parameter = Parameter {
    name: "severity",
    place: "query",
    description: "Only live keysets whose status has a warning at least this grave.",
    schema: || schema::text().enum_values(Some(Severity::ALL.iter().map(|each| each.name()))),
};

pub const EXPAND: Parameter = Parameter {
    name: "$expand",
    place: "query",
    description: "With `status`, each live keyset comes with its status.",
    schema: || schema::text().examples(["status"]),
};

pub const AT: Parameter = Parameter {
    name: "at",
    place: "query",
    description: "Seconds since 1970, or ISO 8601.",
    schema: schema::text,
};

pub const TIMELINE_FROM: Parameter = Parameter {
    name: "from",
    place: "query",
    description: "Where the timeline starts, if not now: seconds since 1970, or ISO 8601.",
    schema: schema::text,
};

pub const OF_KIND: Parameter = Parameter {
    name: "kind",
    place: "query",
    description: "Only access keys of this kind.",
    schema: || schema::text().enum_values(Some(AccessKeyKind::ALL.iter().map(|kind| kind.name()))),
};

pub const OF_KEYSET: Parameter = Parameter {
    name: "keyset",
    place: "query",
    description: "Only entries of this keyset.",
    schema: schema::keyset_id,
};

pub const DELETED: Parameter = Parameter {
    name: "deleted",
    place: "query",
    description: "With `true`, the access keys of deleted keysets, in place of those that work.",
    schema: || ObjectBuilder::new().schema_type(Type::Boolean),
};

pub const VALUES: Parameter = Parameter {
    name: "values",
    place: "query",
    description: "With `false`, the keys' values are left out, and the call is not audited.",
    schema: || ObjectBuilder::new().schema_type(Type::Boolean),
};

pub const OF_ACTOR: Parameter = Parameter {
    name: "actor",
    place: "query",
    description: "Only events with exactly this actor.",
    schema: || schema::text().min_length(Some(1)),
};

pub const OF_ACTION: Parameter = Parameter {
    name: "action",
    place: "query",
    description: "Only events with exactly this action.",
    schema: || schema::text().min_length(Some(1)),
};

pub const EVENTS_WITH: Parameter = Parameter {
    description: "Only events whose actor, `actorName` or action holds this text, in any letter case.",
    ..SEARCH
};

pub const EVENTS_AFTER: Parameter = Parameter {
    name: "after",
    place: "query",
    description: "Only events after the one with this id, oldest first. 0 starts at the beginning.",
    schema: whole_number,
};

pub const EVENTS_FROM: Parameter = Parameter {
    name: "from",
    place: "query",
    description: "Only events at this time or later: seconds since 1970, or ISO 8601.",
    schema: schema::text,
};

pub const EVENTS_UNTIL: Parameter = Parameter {
    name: "until",
    place: "query",
    description: "Only events before this time: seconds since 1970, or ISO 8601.",
    schema: schema::text,
};

fn whole_number() -> ObjectBuilder {
    ObjectBuilder::new()
        .schema_type(Type::Integer)
        .minimum(Some(0))
}
