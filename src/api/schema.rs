//! Schemas for the OpenAPI document, where a derived one would say too little. Limits come from the
//! constants that enforce them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::Serialize;
use serde_json::{Value, json};

use utoipa::openapi::schema::{AnyOfBuilder, Schema, SchemaType};
use utoipa::openapi::{KnownFormat, ObjectBuilder, RefOr, SchemaFormat, Type};
use utoipa::{PartialSchema, ToSchema};

use super::envelope::{List, Warned};
use crate::crypto::RSA_SIZES;
use crate::encoding::date;
use crate::encoding::forgiving::DateMember;
use crate::keyset::{KeysetId, LONGEST_KID};
use crate::warning::Warning;

/// The named schemas that the document refers to.
#[derive(Default, Serialize)]
pub struct Components(BTreeMap<String, RefOr<Schema>>);

impl Components {
    /// Adds the schema of `T` and of all that it holds, and gives a `$ref` to it.
    pub fn reference<T: ToSchema>(&mut self) -> Value {
        let mut schemas = vec![(T::name().into_owned(), T::schema())];
        T::schemas(&mut schemas);
        self.0.extend(schemas);
        json!({ "$ref": format!("#/components/schemas/{}", T::name()) })
    }

    /// The schema of the field `warnings`.
    pub fn warnings(&mut self) -> Value {
        json!({
            "type": "array",
            "items": self.reference::<Warning>(),
            "description": "What did not stop the call, but its caller should know.",
        })
    }
}

/// A type with a named schema, or an envelope around one.
pub trait Described {
    fn schema_in(components: &mut Components) -> Value;
}

impl<T: ToSchema> Described for T {
    fn schema_in(components: &mut Components) -> Value {
        components.reference::<T>()
    }
}

impl<T: Described> Described for List<T> {
    fn schema_in(components: &mut Components) -> Value {
        json!({
            "type": "object",
            "required": ["value"],
            "properties": {
                "value": {
                    "type": "array",
                    "items": T::schema_in(components),
                    "description": "The entries.",
                },
                "@odata.nextLink": { "type": "string", "description": "The next page, if any." },
                "@odata.count": { "type": "integer", "description": "How many there are in all." },
            },
        })
    }
}

impl<T: Described> Described for Warned<T> {
    fn schema_in(components: &mut Components) -> Value {
        let warnings = components.warnings();
        let with_warnings = json!({ "type": "object", "properties": { "warnings": warnings } });
        json!({ "allOf": [T::schema_in(components), with_warnings] })
    }
}

/// Any string.
pub fn text() -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String)
}

/// A whole number in `range`.
pub fn integer_in(range: RangeInclusive<i64>) -> ObjectBuilder {
    let integer = ObjectBuilder::new().schema_type(Type::Integer);
    integer
        .minimum(Some(*range.start()))
        .maximum(Some(*range.end()))
}

/// Bytes in base64url.
pub fn base64url() -> ObjectBuilder {
    text()
        .pattern(Some("^[A-Za-z0-9_-]*$"))
        .description(Some("base64url"))
}

/// The id of a keyset.
pub fn keyset_id() -> ObjectBuilder {
    text()
        .pattern(Some(format!("^{}$", id_pattern())))
        .description(Some("A keyset's id, in any letter case."))
}

/// The id of a keyset, or the name of a `.bak`.
pub fn keyset_name() -> ObjectBuilder {
    text().pattern(Some(format!(r"^{}((\.[1-9][0-9]*)?\.bak)?$", id_pattern())))
}

/// The id of a key.
pub fn kid() -> ObjectBuilder {
    text()
        .pattern(Some(format!("^[ -~]{{1,{LONGEST_KID}}}$")))
        .description(Some(
            "The key's id. By default a thumbprint, or random for a secret.",
        ))
}

/// The size of an RSA key to generate.
pub fn rsa_size() -> ObjectBuilder {
    ObjectBuilder::new()
        .schema_type(Type::Integer)
        .enum_values(Some(RSA_SIZES))
        .description(Some("The size of an RSA key, in bits. By default 2048."))
}

/// A file with keys or certificates.
pub fn key_file() -> ObjectBuilder {
    ObjectBuilder::new()
        .schema_type(SchemaType::from_iter([Type::String, Type::Object]))
        .description(Some(
            "Base64 of a file, PEM text, or a JWK or a set of them.",
        ))
}

fn id_pattern() -> String {
    format!("[A-Za-z0-9_-]{{1,{}}}", KeysetId::LONGEST)
}

impl PartialSchema for DateMember {
    fn schema() -> RefOr<Schema> {
        let iso_8601 = text().format(Some(SchemaFormat::KnownFormat(KnownFormat::DateTime)));
        let forms = AnyOfBuilder::new()
            .item(integer_in(1..=date::LATEST))
            .item(iso_8601);
        Schema::AnyOf(
            forms
                .description(Some("Seconds since 1970, or ISO 8601."))
                .build(),
        )
        .into()
    }
}

impl ToSchema for DateMember {
    fn name() -> Cow<'static, str> {
        "Date".into()
    }
}
