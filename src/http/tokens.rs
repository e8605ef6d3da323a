//! The calls that use keys. Their bodies are strict JSON.

use std::sync::Arc;

use serde::Serialize;
use serde_json::value::RawValue;

use super::App;
use super::body::Body;
use super::reply::Reply;
use crate::access::Caller;
use crate::encoding::base64;
use crate::encoding::fields::required;
use crate::encoding::json::RawObject;
use crate::error::{Code, Error, Result};
use crate::service::verify::Expected;
use crate::service::{Content, Pool, SignRequest, Signed};

const SIGN_MEMBERS: &[&str] = &["claims", "expiresIn", "header", "payload"];
const MAX_BATCH: usize = 1000;
/// A token without a `kid` is tried against every key. Up to this many, that is still quick.
const FEW_KEYS: usize = 8;

pub async fn sign(app: &Arc<App>, caller: &Arc<Caller>, keyset: &str, body: Body) -> Result<Reply> {
    run(
        app,
        caller,
        keyset,
        app.service.pool_for_signing(keyset),
        move |app, keyset| {
            body.with_strict(SIGN_MEMBERS, |request| {
                app.service.with_signer(keyset, |signer| {
                    let signed = signer.sign(signer.check(read_sign_request(request)?)?)?;
                    app.metrics.count_signatures(signer.alg(), 1);
                    Ok(Reply::json(&signed))
                })
            })
        },
    )
    .await
}

pub async fn sign_batch(
    app: &Arc<App>,
    caller: &Arc<Caller>,
    keyset: &str,
    body: Body,
) -> Result<Reply> {
    #[derive(Serialize)]
    struct Batch {
        value: Vec<Signed>,
    }

    run(
        app,
        caller,
        keyset,
        Some(&app.service.pools.bulk),
        move |app, keyset| {
            body.with_strict(&["items"], |request| {
                let items: Vec<&RawValue> = required("items", request.typed("items", "an array")?)?;
                if items.len() > MAX_BATCH {
                    return Err(Code::LimitExceeded
                        .because("'items' has more than 1,000 entries; send several batches"));
                }
                app.service.with_signer(keyset, |signer| {
                    let check = |item: &RawValue| {
                        let item = RawObject::parse(item.get())?;
                        item.allow_only(SIGN_MEMBERS)?;
                        signer.check(read_sign_request(&item)?)
                    };
                    let checked = items.iter().enumerate().map(|(index, item)| {
                        check(item).map_err(|error| error.within(format_args!("items[{index}]")))
                    });
                    let value = checked
                        .collect::<Result<Vec<_>>>()?
                        .into_iter()
                        .map(|item| signer.sign(item))
                        .collect::<Result<_>>()?;
                    app.metrics.count_signatures(signer.alg(), items.len());
                    Ok(Reply::json(&Batch { value }))
                })
            })
        },
    )
    .await
}

pub async fn verify(
    app: &Arc<App>,
    caller: &Arc<Caller>,
    keyset: &str,
    body: Body,
) -> Result<Reply> {
    run(
        app,
        caller,
        keyset,
        pool_for_many_keys(app, keyset),
        move |app, keyset| {
            body.with_strict(&["token", "audience", "issuer"], |request| {
                let (audience, issuer): (Option<String>, Option<String>) = (
                    request.typed("audience", "a string")?,
                    request.typed("issuer", "a string")?,
                );
                let expected = Expected {
                    audience: audience.as_deref(),
                    issuer: issuer.as_deref(),
                };
                Ok(Reply::json(&app.service.verify(
                    keyset,
                    read_token(request)?.trim(),
                    expected,
                )?))
            })
        },
    )
    .await
}

pub fn encrypt(app: &App, keyset: &str, body: &Body) -> Result<Reply> {
    body.with_strict(&["plaintext", "header"], |request| {
        let plaintext = required("plaintext", read_bytes(request, "plaintext")?)?;
        Ok(Reply::json(&app.service.encrypt(
            keyset,
            &plaintext,
            &read_object(request, "header")?.unwrap_or_default(),
        )?))
    })
}

pub async fn decrypt(
    app: &Arc<App>,
    caller: &Arc<Caller>,
    keyset: &str,
    body: Body,
) -> Result<Reply> {
    let pool = pool_for_many_keys(app, keyset).unwrap_or(&app.service.pools.signing);
    run(app, caller, keyset, Some(pool), move |app, keyset| {
        body.with_strict(&["token"], |request| {
            Ok(Reply::json(
                &app.service.decrypt(keyset, read_token(request)?.trim())?,
            ))
        })
    })
    .await
}

/// Work that has waited looks up the caller and the keyset anew, as either key may have been revoked.
async fn run(
    app: &Arc<App>,
    caller: &Arc<Caller>,
    keyset: &str,
    pool: Option<&Pool>,
    work: impl FnOnce(&App, &str) -> Result<Reply> + Send + 'static,
) -> Result<Reply> {
    let Some(pool) = pool else {
        return work(app, keyset);
    };
    let (app, caller, keyset) = (app.clone(), caller.clone(), keyset.to_owned());
    pool.run(move || {
        app.service
            .snapshot()
            .check_not_revoked(&caller)
            .and_then(|()| work(&app, &keyset))
    })
    .await
}

fn pool_for_many_keys<'a>(app: &'a App, keyset: &str) -> Option<&'a Pool> {
    app.service
        .snapshot()
        .find(keyset)
        .is_some_and(|loaded| loaded.record.keyset.keys.len() > FEW_KEYS)
        .then_some(&app.service.pools.bulk)
}

fn read_sign_request<'a>(request: &RawObject<'a>) -> Result<SignRequest<'a>> {
    // Python's total_seconds() gives 300.0.
    let expires_in = match request.typed::<f64>("expiresIn", "a number of seconds")? {
        Some(seconds) if seconds.fract() != 0.0 => {
            return Err(Error::invalid(
                "'expiresIn' must be a whole number of seconds",
            ));
        }
        seconds => seconds.map(|seconds| seconds as i64),
    };
    let content = match (
        read_object(request, "claims")?,
        read_bytes(request, "payload")?,
    ) {
        (Some(claims), None) => Content::Claims { claims, expires_in },
        (None, Some(payload)) if expires_in.is_none() => Content::Payload(payload),
        (None, Some(_)) => {
            return Err(Error::invalid(
                "'expiresIn' goes with 'claims'; a 'payload' is signed as it is",
            ));
        }
        _ => return Err(Error::invalid("send either 'claims' or 'payload'")),
    };
    Ok(SignRequest {
        content,
        header: read_object(request, "header")?,
    })
}

fn read_object<'a>(request: &RawObject<'a>, name: &str) -> Result<Option<RawObject<'a>>> {
    let raw = request
        .get(name)
        .map(RawValue::get)
        .filter(|raw| *raw != "null");
    raw.map(|raw| RawObject::parse(raw).map_err(|error| error.within(format_args!("'{name}'"))))
        .transpose()
}

fn read_bytes(request: &RawObject<'_>, name: &str) -> Result<Option<Vec<u8>>> {
    let decode = |text: String| {
        base64::decode_url(text.trim_end_matches('='))
            .ok_or_else(|| Error::invalid(format!("'{name}' must be base64url")))
    };
    request
        .typed(name, "a string in base64url")?
        .map(decode)
        .transpose()
}

fn read_token(request: &RawObject<'_>) -> Result<String> {
    required("token", request.typed("token", "a string")?)
}
