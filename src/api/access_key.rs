//! Access keys.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa::openapi::ObjectBuilder;

use super::schema;
use crate::access::{AccessKey, AccessKeyKind};
use crate::named::Named;

/// An access key to create.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewAccessKey {
    #[schema(schema_with = kind_schema)]
    pub kind: AccessKeyKind,
    #[schema(schema_with = name_schema)]
    pub name: Option<String>,
    #[schema(schema_with = schema::keyset_id)]
    pub keyset: Option<String>,
}

/// An access key, with its value.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = AccessKey)]
pub struct AccessKeyView {
    pub id: String,
    pub kind: AccessKeyKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyset: Option<String>,
    // The service always sends it. The command line takes it out of lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(required, value_type = String)]
    pub key: Option<String>,
    pub created_at: i64,
}

impl From<&AccessKey> for AccessKeyView {
    fn from(key: &AccessKey) -> Self {
        let AccessKey {
            id,
            kind,
            name,
            keyset,
            value,
            created_at,
        } = key;
        Self {
            id: id.clone(),
            kind: *kind,
            name: name.clone(),
            keyset: keyset.as_ref().map(ToString::to_string),
            key: Some(value.expose().to_owned()),
            created_at: *created_at,
        }
    }
}

fn kind_schema() -> ObjectBuilder {
    schema::text().enum_values(Some(AccessKeyKind::CREATABLE.map(Named::name)))
}

fn name_schema() -> ObjectBuilder {
    schema::text().max_length(Some(AccessKey::LONGEST_NAME))
}
