//! The audit trail.

use serde::{Deserialize, Serialize};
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
    KeyDisable = "key.disable",
    KeyEnable = "key.enable",
    KeyDrop = "key.drop",
    KeyExport = "key.export",
    AccessKeyCreate = "accessKey.create",
    AccessKeyRegenerate = "accessKey.regenerate",
    AccessKeyDelete = "accessKey.delete",
    AccessKeyRead = "accessKey.read",
    AccessKeyList = "accessKey.list",
    DatabaseRestore = "database.restore",
    DatabaseRekey = "database.rekey",
});

/// One thing that was changed or handed out.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditEvent {
    pub at: i64,
    pub actor: String,
    #[schema(schema_with = Open::<AuditAction>::schema)]
    pub action: Open<AuditAction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    /// The kind and name of the access key concerned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
}
