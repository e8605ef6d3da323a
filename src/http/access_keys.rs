//! The calls on access keys, and the audit trail.

use actix_web::http::StatusCode;
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::Call;
use super::reply::Reply;
use crate::access::{AccessKey, AccessKeyKind};
use crate::encoding::fields::required;
use crate::error::{Error, Result};
use crate::keyset::KeysetName;
use crate::named::Named;
use crate::service::Service;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = AccessKey)]
pub struct AccessKeyView {
    id: String,
    kind: AccessKeyKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keyset: Option<String>,
    key: String,
    created_at: i64,
}

impl AccessKeyView {
    fn new(key: AccessKey) -> Self {
        let keyset = key.keyset.map(|id| id.to_string());
        Self {
            id: key.id,
            kind: key.kind,
            name: key.name,
            keyset,
            key: key.value.expose().to_owned(),
            created_at: key.created_at,
        }
    }
}

pub async fn list(service: &Service, call: &Call) -> Result<Reply> {
    let unknown_kind = || {
        Error::invalid(format!(
            "'kind' must be one of {}",
            AccessKeyKind::choices()
        ))
    };
    let kind = call
        .query
        .get("kind")
        .map(|kind| AccessKeyKind::parse(kind).ok_or_else(unknown_kind))
        .transpose()?;
    let keys = service
        .list_access_keys(&call.caller, kind, keyset_filter(call)?.as_deref())
        .await?;
    Ok(Reply::json(
        &json!({ "value": keys.into_iter().map(AccessKeyView::new).collect::<Vec<_>>() }),
    ))
}

pub async fn create(service: &Service, call: &Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    let (kind, name, keyset) = (
        required("kind", fields.choice("kind")?)?,
        fields.word("name")?,
        fields.word("keyset")?,
    );
    let key = service
        .create_access_key(&call.caller, kind, name.as_deref(), keyset.as_deref())
        .await?;
    Ok(
        Reply::json_with_warnings(&AccessKeyView::new(key), &fields.finish())
            .with_status(StatusCode::CREATED),
    )
}

pub async fn regenerate(service: &Service, call: &Call) -> Result<Reply> {
    Ok(Reply::json(&AccessKeyView::new(
        service
            .regenerate_access_key(&call.caller, &call.route.item)
            .await?,
    )))
}

pub async fn delete(service: &Service, call: &Call) -> Result<Reply> {
    service
        .delete_access_key(&call.caller, &call.route.item)
        .await?;
    Ok(Reply::empty(StatusCode::NO_CONTENT))
}

pub async fn of_keyset(service: &Service, call: &Call) -> Result<Reply> {
    let found = service
        .keyset_access_key(&call.caller, call.keyset(), &call.route.item)
        .await?;
    Ok(Reply::json_with_warnings(
        &AccessKeyView::new(found.value),
        &found.warnings,
    ))
}

pub async fn audit(service: &Service, call: &Call) -> Result<Reply> {
    let (page, keyset) = (call.query.page()?, keyset_filter(call)?);
    let events = service
        .audit(keyset.as_deref(), page.skip, page.lookahead())
        .await?;
    let filter = keyset
        .map(|name| format!("keyset={name}&"))
        .unwrap_or_default();
    Ok(Reply::json(&page.body(
        events,
        &format!("{}/v1/audit?{filter}", service.public_url()),
    )))
}

fn keyset_filter(call: &Call) -> Result<Option<String>> {
    let folded = |name| {
        KeysetName::parse(name)
            .map(|name| name.folded())
            .ok_or_else(|| Error::invalid("'keyset' is not a name that a keyset can have"))
    };
    call.query.get("keyset").map(folded).transpose()
}
