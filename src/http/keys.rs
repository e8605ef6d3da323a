//! The calls on the keys of a keyset.

use std::sync::Arc;

use actix_web::http::StatusCode;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::Call;
use super::query::Query;
use super::reply::{JSON, Reply, TEXT};
use crate::access::Operation;
use crate::crypto::{Material, Secret, SpecRequest};
use crate::encoding::fields::{Fields, required};
use crate::error::{Error, Result};
use crate::import::NewKey;
use crate::keyset::{Key, KeyChange, Origin};
use crate::service::view::KeyView;
use crate::service::{KeyOptions, Outcome, Service, Snapshot, Upload};
use crate::warning::Warning;

pub fn active(service: &Service, snapshot: &Snapshot, name: &str, query: &Query) -> Result<Reply> {
    let loaded = snapshot.live(name)?;
    let Some(at) = query.date("at")? else {
        return loaded.with_active(service.now(), service.public_url(), |active, _| {
            Ok(Reply::new(JSON, active.json.clone()))
        });
    };
    let keyset = &loaded.record.keyset;
    Ok(Reply::json(&KeyView::new(
        keyset
            .active_at(at)
            .ok_or_else(|| keyset.no_active_key(at))?,
    )))
}

pub fn list(service: &Service, call: &Call) -> Result<Reply> {
    let keys = KeyView::all(&service.snapshot().keyset(call.keyset())?.record.keyset);
    let mut body = json!({ "value": keys });
    if call.query.wants_count() {
        body["@odata.count"] = keys.len().into();
    }
    Ok(Reply::json(&body))
}

pub fn count(service: &Service, call: &Call) -> Result<Reply> {
    Ok(Reply::new(
        TEXT,
        service
            .snapshot()
            .keyset(call.keyset())?
            .record
            .keyset
            .keys
            .len()
            .to_string(),
    ))
}

pub fn get(service: &Service, call: &Call) -> Result<Reply> {
    Ok(Reply::json(&KeyView::new(
        service
            .snapshot()
            .keyset(call.keyset())?
            .record
            .keyset
            .key(&call.route.item)?,
    )))
}

pub async fn generate(service: &Service, call: &Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    let spec = read_spec(&mut fields)?;
    required("use", spec.usage)?;
    let options = read_options(&mut fields)?;
    Ok(reply(
        service
            .generate_key(&call.caller, call.keyset(), spec, &options)
            .await?,
        fields.finish(),
    ))
}

pub async fn upload_secret(service: &Service, call: &Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    let options = read_options(&mut fields)?;
    required("use", options.usage)?;
    let secret = Secret::new(required("k", fields.text("k")?)?.into_bytes())?;
    let key = options.apply(NewKey::bare(Arc::new(Material::Secret(secret))));
    Ok(reply(
        service
            .add_key(&call.caller, call.keyset(), &key, Origin::Manual)
            .await?,
        fields.finish(),
    ))
}

pub async fn upload(service: &Service, call: Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    // The file may wait in a queue, and one copy of it is enough.
    drop(call.body);
    let options = read_options(&mut fields)?;
    let password = match fields.value("password") {
        None => String::new(),
        Some(Value::String(password)) => password,
        // YAML and shells turn a password of digits into a number.
        Some(Value::Number(digits)) if digits.is_u64() => digits.to_string(),
        Some(_) => return Err(Error::invalid("'password' must be a string")),
    };
    let upload = Upload {
        key: required("key", fields.value("key"))?,
        password: Zeroizing::new(password),
        alias: fields.word("alias")?,
        needs_private_key: call.route.operation == Operation::UploadPkcs12,
    };
    let warnings = fields.finish();
    Ok(reply(
        service
            .upload_key(&call.caller, &call.route.keyset, upload, &options)
            .await?,
        warnings,
    ))
}

pub async fn update(service: &Service, call: &Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    let change = KeyChange {
        status: fields.choice("status")?,
        nbf: fields.date_change("nbf")?,
        exp: fields.date_change("exp")?,
    };
    fields.finish_strictly("status, nbf, exp")?;
    if change == KeyChange::default() {
        return Err(Error::invalid(
            "the body changes nothing; send 'status', 'nbf' or 'exp'",
        ));
    }
    service
        .change_key(&call.caller, call.keyset(), &call.route.item, change)
        .await?;
    Ok(Reply::empty(StatusCode::NO_CONTENT))
}

pub async fn rotate(service: &Service, call: &Call) -> Result<Reply> {
    let mut fields = call.body.fields()?;
    if call.query.get("revoke").or(call.query.get("kid")).is_some() {
        return Err(Error::invalid(
            "'revoke' and 'kid' belong in the JSON body, not in the URL",
        ));
    }
    let (revoke, kid) = (fields.flag("revoke")?.unwrap_or(false), fields.text("kid")?);
    let warnings = fields.finish_strictly("revoke, kid")?;
    Ok(reply(
        service
            .rotate(&call.caller, call.keyset(), kid.as_deref(), revoke)
            .await?,
        warnings,
    ))
}

pub async fn export(service: &Service, call: &Call) -> Result<Reply> {
    call.body.with_strict(&[], |_| Ok(()))?;
    Ok(Reply::json(
        &service
            .export_active_key(&call.caller, call.keyset())
            .await?,
    ))
}

pub(super) fn read_spec(fields: &mut Fields) -> Result<SpecRequest> {
    Ok(SpecRequest {
        usage: fields.choice("use")?,
        key_type: fields.choice("kty")?,
        alg: fields.choice("alg")?,
        curve: fields.choice("crv")?,
        size: fields.integer("size")?,
    })
}

fn read_options(fields: &mut Fields) -> Result<KeyOptions> {
    Ok(KeyOptions {
        kid: fields.text("kid")?,
        usage: fields.choice("use")?,
        alg: fields.choice("alg")?,
        nbf: fields.date("nbf")?,
        exp: fields.date("exp")?,
    })
}

fn reply(outcome: Outcome<Key>, read_warnings: Vec<Warning>) -> Reply {
    Reply::json_with_warnings(
        &KeyView::new(&outcome.value),
        &[read_warnings, outcome.warnings].concat(),
    )
}
