//! The audit trail.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::named::{Open, named_enum};

named_enum!(AuditAction {
    KeysetCreate = "keyset.create",
    KeysetUpdate = "keyset.update",
    KeysetRotate = "keyset.rotate",
    KeysetDelete = "keyset.delete",
    KeysetRestore = "keyset.restore",
    KeysetRestoreFrom = "keyset.restoreFrom",
    KeysetPurge = "keyset.purge",
    KeyGenerate = "key.generate",
    KeyUpload = "key.upload",
    KeySetDates = "key.setDates",
    KeySetCertificate = "key.setCertificate",
    KeyRequestCertificate = "key.requestCertificate",
    KeyDisable = "key.disable",
    KeyEnable = "key.enable",
    KeyDrop = "key.drop",
    KeyExport = "key.export",
    AccessKeyCreate = "accessKey.create",
    AccessKeyUpdate = "accessKey.update",
    AccessKeyRegenerate = "accessKey.regenerate",
    AccessKeyDelete = "accessKey.delete",
    AccessKeyRead = "accessKey.read",
    AccessKeyList = "accessKey.list",
    TrustRuleCreate = "trustRule.create",
    TrustRuleUpdate = "trustRule.update",
    TrustRuleDelete = "trustRule.delete",
    ProviderKeyDestroy = "providerKey.destroy",
    DatabaseRestore = "database.restore",
    DatabaseRekey = "database.rekey",
});

/// One thing that was changed or handed out.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditEvent {
    /// It rises in the order of the commits, with gaps, and stays below 2^53.
    // A replica of version 0.2 gives none.
    #[serde(default)]
    #[schema(required)]
    pub id: u64,
    /// When it happened, in seconds since 1970.
    pub at: i64,
    /// Who did it: a credential, `rotation`, `system` or `local`.
    pub actor: String,
    /// The person behind a token: its `email`, or else its `preferred_username`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor_name: Option<String>,
    #[schema(schema_with = Open::<AuditAction>::schema)]
    pub action: Open<AuditAction>,
    /// The keyset concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyset: Option<String>,
    /// The key concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    /// That of its public key (RFC 7638), which is the same under any `kid`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thumbprint: Option<String>,
    /// The kind and name of the access key concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
    /// The name of a query key, since `accessKey` holds its id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key_name: Option<String>,
    /// The name of the trust rule concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trust_rule: Option<String>,
    /// Of the key in a provider that was destroyed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    /// The `request-id` of the call that caused it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    /// By field, for settings, dates, limits and rules.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<BTreeMap<String, MemberChange>>)]
    pub changes: Option<Value>,
}

/// One field before and after. A side on which it is unset is null.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct MemberChange {
    /// The value before.
    pub from: Value,
    /// The value after.
    pub to: Value,
}

/// The `changes` between two objects, either of which may be null. `None` if there are none.
pub fn changes(before: &Value, after: &Value) -> Option<Value> {
    let objects = [before, after].into_iter().filter_map(Value::as_object);
    let mut changes = BTreeMap::new();
    for name in objects.flat_map(|object| object.keys()) {
        let from = before[name].clone();
        let to = after[name].clone();
        if from != to {
            changes.insert(name, MemberChange { from, to });
        }
    }
    (!changes.is_empty()).then(|| serde_json::json!(changes))
}
