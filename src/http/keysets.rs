//! The calls on keysets as a whole.

use std::sync::Arc;

use actix_web::http::StatusCode;
use actix_web::http::header::{ETAG, LOCATION};
use serde_json::{Value, json};

use super::reply::{Reply, TEXT, entity_tags};
use super::routes::Dialect;
use super::{Call, keys};
use crate::access::Operation;
use crate::encoding::fields::{Fields, required};
use crate::error::{Error, Result};
use crate::import::jwk;
use crate::keyset::{KeyEntry, KeysetId, RotationChange, SettingsChange, Status};
use crate::service::view::{KeysetView, StatusView};
use crate::service::{KeysetBody, Outcome, Precondition, Service};
use crate::store::KeysetRecord;
use crate::warning::Warning;

pub fn list(service: &Service, call: &Call) -> Result<Reply> {
    let (snapshot, page, dialect) = (service.snapshot(), call.query.page()?, call.route.dialect);
    let records = snapshot
        .keysets(dialect.prefix())
        .skip(page.skip)
        .take(page.lookahead());
    let views = records
        .map(|record| in_dialect(&KeysetView::new(record, service.public_url()), dialect))
        .collect();
    let mut body = page.body(
        views,
        &format!("{}{}?", service.public_url(), dialect.collection_path()),
    );
    if call.query.wants_count() {
        body["@odata.count"] = snapshot.keysets(dialect.prefix()).count().into();
    }
    let damaged = snapshot
        .damaged_keysets()
        .filter(|name| dialect.keyset_name(name) == *name)
        .take(100);
    let warnings: Vec<_> = damaged
        .map(|name| {
            crate::warning::WarningCode::DamagedKeyset.because(format!(
                "'{name}' is left out because its stored record is damaged"
            ))
        })
        .collect();
    Ok(Reply::json_with_warnings(&body, &warnings))
}

pub fn count(service: &Service, call: &Call) -> Reply {
    Reply::new(
        TEXT,
        service
            .snapshot()
            .keysets(call.route.dialect.prefix())
            .count()
            .to_string(),
    )
}

pub fn get(service: &Service, call: &Call) -> Result<Reply> {
    let record = service.snapshot().keyset(call.keyset())?.record.clone();
    Ok(reply(
        service,
        call,
        Outcome {
            value: record,
            warnings: Vec::new(),
        },
        Vec::new(),
    ))
}

pub fn status(service: &Service, call: &Call) -> Result<Reply> {
    Ok(Reply::json(&StatusView::new(
        &service.snapshot().live(call.keyset())?.record.keyset,
        service.now(),
        call.query.date("from")?,
    )))
}

pub async fn create(service: &Service, call: &Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    let id = required("id", read_id(&mut fields, call)?)?;
    let (body, warnings) = read_body(service, call, fields).await?;
    let outcome = service.create_keyset(&call.caller, &id, &body).await?;
    let location = format!(
        "{}{}/{id}",
        service.public_url(),
        call.route.dialect.collection_path()
    );
    Ok(reply(service, call, outcome, warnings)
        .with_status(StatusCode::CREATED)
        .with(LOCATION, location))
}

pub async fn update(service: &Service, call: &Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    if read_id(&mut fields, call)?.is_some_and(|given| !given.matches(call.keyset())) {
        return Err(Error::invalid(
            "'id' differs from the id in the path; to rename a keyset, delete it and restore it under another id",
        ));
    }
    let (body, warnings) = read_body(service, call, fields).await?;
    let replace = call.route.operation == Operation::ReplaceKeyset;
    let outcome = service
        .update_keyset(
            &call.caller,
            call.keyset(),
            &body,
            replace,
            &precondition(call),
        )
        .await?;
    Ok(reply(service, call, outcome, warnings))
}

pub async fn delete(service: &Service, call: &Call) -> Result<Reply> {
    service
        .delete_keyset(&call.caller, call.keyset(), &precondition(call))
        .await?;
    Ok(Reply::empty(StatusCode::NO_CONTENT))
}

pub async fn restore(service: &Service, call: &Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    let id = read_id(&mut fields, call)?;
    let outcome = service
        .restore_keyset(&call.caller, call.keyset(), id.as_ref())
        .await?;
    Ok(reply(service, call, outcome, fields.finish()))
}

fn reply(
    service: &Service,
    call: &Call,
    outcome: Outcome<Arc<KeysetRecord>>,
    read_warnings: Vec<Warning>,
) -> Reply {
    let view = KeysetView::new(&outcome.value, service.public_url());
    Reply::json_with_warnings(
        &in_dialect(&view, call.route.dialect),
        &[read_warnings, outcome.warnings].concat(),
    )
    .with(ETAG, view.etag())
}

fn in_dialect(view: &KeysetView, dialect: Dialect) -> Value {
    let mut body = json!(view);
    for other_name in &dialect.key_list_names()[1..] {
        body[other_name] = body["keys"].clone();
    }
    body
}

fn precondition(call: &Call) -> Precondition {
    Precondition(
        call.if_match
            .as_deref()
            .map(|header| entity_tags(header).map(str::to_owned).collect()),
    )
}

fn read_id(fields: &mut Fields, call: &Call) -> Result<Option<KeysetId>> {
    fields
        .text("id")?
        .map(|id| KeysetId::parse(&call.route.dialect.keyset_name(&id)))
        .transpose()
}

async fn read_body(
    service: &Service,
    call: &Call,
    mut fields: Fields,
) -> Result<(KeysetBody, Vec<Warning>)> {
    let mut warnings = Vec::new();
    let settings = SettingsChange {
        issuer: fields
            .text("issuer")?
            .map(|issuer| Some(issuer.trim().to_owned())),
        max_token_lifetime: fields.integer("maxTokenLifetimeSeconds")?,
        jwks_access: fields.choice("jwksAccess")?,
        publish_encryption_keys: fields.flag("publishEncryptionKeys")?,
        exportable: fields.flag("exportable")?,
        rotation: fields
            .nullable("rotation")
            .map(|policy| {
                read_policy(policy, &mut warnings).map_err(|error| error.within("'rotation'"))
            })
            .transpose()?,
    };
    let mut lists = Vec::new();
    for name in call.route.dialect.key_list_names() {
        lists.extend(fields.list(name)?);
    }
    lists.dedup();
    // SDKs fill the list that they do not use with an empty one.
    if lists.iter().any(|list| !list.is_empty()) {
        lists.retain(|list| !list.is_empty());
    }
    fields.ignore(&["warnings"]);
    warnings.extend(fields.finish());

    // Checking a private key is slow work. Revoking one by its kid must not wait behind such work.
    let has_private_keys = lists
        .iter()
        .flatten()
        .filter_map(Value::as_object)
        .flat_map(|entry| entry.keys())
        .any(|name| name.trim().eq_ignore_ascii_case("d"));
    let read = move || {
        let key_lists = lists
            .into_iter()
            .map(|list| read_entries(list, &mut warnings))
            .collect::<Result<_>>()?;
        Ok((
            KeysetBody {
                settings,
                key_lists,
            },
            warnings,
        ))
    };
    if has_private_keys {
        service.pools.new_keys.run(read).await
    } else {
        read()
    }
}

fn read_policy(policy: Value, warnings: &mut Vec<Warning>) -> Result<Option<RotationChange>> {
    if policy.is_null() {
        return Ok(None);
    }
    let mut fields = Fields::new(policy)?;
    let request = RotationChange {
        every: required("everySeconds", fields.integer("everySeconds")?)?,
        spec: keys::read_spec(&mut fields)?,
    };
    warnings.extend(fields.finish());
    Ok(Some(request))
}

fn read_entries(list: Vec<Value>, warnings: &mut Vec<Warning>) -> Result<Vec<KeyEntry>> {
    let mut read = |entry| {
        let mut fields = Fields::new(entry)?;
        let disabled = fields.choice("status")? == Some(Status::Disabled);
        let kid = fields.peek_text("kid");
        let key = jwk::read(&mut fields);
        fields.ignore(&["origin", "trustedUntil", "createdAt", "warnings"]);
        fields.ignore(&jwk::MEMBERS);
        warnings.extend(fields.finish());
        Ok(KeyEntry { kid, disabled, key })
    };
    list.into_iter()
        .enumerate()
        .map(|(index, entry)| {
            read(entry).map_err(|error: Error| error.within(format_args!("keys[{index}]")))
        })
        .collect()
}
