//! The calls on keysets as a whole.

use actix_web::http::header::{ETAG, LOCATION};

use serde_json::json;

use crate::access::Operation;
use crate::api::envelope::{List, OnlyWarnings, Warned};
use crate::api::keyset::{KeysetRequest, KeysetView, ListedKeyset, NewKeyset, RestoreRequest};
use crate::api::parameter::{COUNT, EXPAND, SEARCH, SEVERITY, SKIP, TIMELINE_FROM, TOP};
use crate::api::status::StatusView;
use crate::error::{Error, Result};
use crate::http::answer::{Count, Created, Outcome, WithHeaders};
use crate::http::app::Call;
use crate::http::body::Forgiving;

use crate::http::route::{Endpoint, Route};
use crate::keyset::{KeysetId, LeftOutKeys};
use crate::service::KeysetFilter;

/// A keyset with its ETag.
type Tagged = WithHeaders<Warned<KeysetView>>;

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new("GET", "/v1/keysets", Operation::ListKeysets)
            .summary("List keysets by id, deleted ones too")
            .description("A keyset whose record cannot be read is named in a warning.")
            .fails_with(&[Busy])
            .parameters(&[&SEARCH, &SEVERITY, &EXPAND, &TOP, &SKIP, &COUNT])
            .also_in_graph()
            .in_background(list),
        Endpoint::new("POST", "/v1/keysets", Operation::CreateKeyset)
            .summary("Create a keyset")
            .description(
                "With a `rotation` policy the keyset makes its own keys, and can sign at once. \
                 Without `--hardened`, it comes with an access key named `default`.",
            )
            .imports_keys()
            .fails_with(&[KeysetExists, ProviderUnavailable])
            .example(json!({
                "id": "example",
                "rotation": { "everySeconds": 7776000, "alg": "ES256" },
            }))
            .changes_a_keyset()
            .also_in_graph()
            .in_background(create),
        Endpoint::new("GET", "/v1/keysets/$count", Operation::CountKeysets)
            .only_in_graph()
            .in_background(count),
        Endpoint::new("GET", "/v1/keysets/{id}", Operation::GetKeyset)
            .summary("Read a keyset or a `.bak`")
            .description(
                "Gives its settings and the public halves of its keys. Send the `ETag` as \
                 `If-Match` to change it only if nobody else has.",
            )
            .also_in_graph()
            .takes_bak()
            .in_background(get),
        Endpoint::new("PUT", "/v1/keysets/{id}", Operation::ReplaceKeyset)
            .summary("Change a keyset, and disable the keys that `keys` leaves out")
            .description(
                "Sending back what `GET` gave changes nothing. Keys that rotation made are not \
                 disabled by being left out.",
            )
            .imports_keys()
            .fails_with(&[ProviderUnavailable])
            .example(json!({ "maxTokenLifetimeSeconds": 3600 }))
            .changes_a_keyset()
            .also_in_graph()
            .in_background(put),
        Endpoint::new("PATCH", "/v1/keysets/{id}", Operation::UpdateKeyset)
            .summary("Change a keyset's settings, or add keys")
            .description(
                "A setting that is left out stays as it is, and so does a key that `keys` \
                 leaves out.",
            )
            .imports_keys()
            .fails_with(&[ProviderUnavailable])
            .example(json!({ "maxTokenLifetimeSeconds": 3600, "addJti": true }))
            .changes_a_keyset()
            .also_in_graph()
            .in_background(patch),
        Endpoint::new("DELETE", "/v1/keysets/{id}", Operation::DeleteKeyset)
            .summary("Move a keyset to its `.bak`, or delete a `.bak` for good")
            .description(
                "The keyset stops signing and publishing at once, and is kept whole as \
                 `{id}.bak`.",
            )
            .changes_a_keyset()
            .also_in_graph()
            .takes_bak()
            .in_background(delete),
        Endpoint::new("POST", "/v1/keysets/{id}/restore", Operation::RestoreKeyset)
            .summary("Restore a deleted keyset")
            .description(
                "Brings back its keys and settings, and under its old id its access keys too.",
            )
            .fails_with(&[KeysetExists])
            .example(json!({ "id": "restored" }))
            .changes_a_keyset()
            .also_in_graph()
            .takes_bak()
            .body_is_optional()
            .in_background(restore),
        Endpoint::new("GET", "/v1/keysets/{id}/status", Operation::Status)
            .summary("Which key is active when, and what trouble is ahead")
            .description(
                "The timeline follows from the keys' dates. The warnings are what a monitor \
                 should watch.",
            )
            .parameters(&[&TIMELINE_FROM])
            .also_in_graph()
            .in_background(status),
    ]
}

async fn list(call: Call, (): ()) -> Result<Warned<List<ListedKeyset>>> {
    let (dialect, query) = (call.address.dialect, &call.query);
    let paging = query.paging()?;
    let mut expansions = query.all(EXPAND.name).flat_map(|list| list.split(','));
    let filter = KeysetFilter {
        prefix: dialect.prefix(),
        search: query.text(&SEARCH)?,
        severity: query.choice(&SEVERITY)?,
        with_status: expansions.any(|name| name.trim().eq_ignore_ascii_case("status")),
        with_count: query.wants_count(),
    };
    let mut kept = vec![&SEARCH, &SEVERITY];
    kept.extend(filter.with_status.then_some(&EXPAND));
    let found = call
        .admin()
        .list_keysets(filter, paging.with_lookahead())
        .await?;
    let link = query.link(&collection_url(&call), &kept);
    let mut answer = found.map(|list| List {
        count: list.count,
        ..paging.list(list.value, &link)
    });
    for entry in &mut answer.value.value {
        dialect.adapt(&mut entry.keyset);
    }
    Ok(answer)
}

async fn count(call: Call, (): ()) -> Result<Count> {
    Ok(Count(
        call.admin().count_keysets(call.address.dialect.prefix())?,
    ))
}

async fn get(call: Call, (): ()) -> Result<Tagged> {
    Ok(tagged(
        &call,
        call.admin().get_keyset(call.keyset())?.into(),
    ))
}

async fn status(call: Call, (): ()) -> Result<StatusView> {
    call.admin()
        .status(call.keyset(), call.query.date(&TIMELINE_FROM)?)
}

async fn create(
    call: Call,
    Forgiving(NewKeyset(request)): Forgiving<NewKeyset>,
) -> Result<Created<Tagged>> {
    let id = id_in_dialect(&call, request.id.as_deref())?;
    let id = id.ok_or_else(|| Error::invalid("'id' is required"))?;
    let created = call
        .admin()
        .create_keyset(&call.change_context(), &id, request)
        .await?;
    let mut answer = tagged(&call, created);
    answer
        .headers
        .push((LOCATION, format!("{}/{id}", collection_url(&call))));
    Ok(Created(answer))
}

async fn put(call: Call, Forgiving(request): Forgiving<KeysetRequest>) -> Result<Tagged> {
    update(&call, request, LeftOutKeys::Disable).await
}

async fn patch(call: Call, Forgiving(request): Forgiving<KeysetRequest>) -> Result<Tagged> {
    update(&call, request, LeftOutKeys::Keep).await
}

async fn update(call: &Call, request: KeysetRequest, left_out: LeftOutKeys) -> Result<Tagged> {
    let id = id_in_dialect(call, request.id.as_deref())?;
    if id.is_some_and(|id| !id.matches(call.keyset())) {
        return Err(Error::invalid(
            "'id' differs from the id in the path; to rename a keyset, delete it and restore it \
             under another id",
        ));
    }
    let updated = call
        .admin()
        .update_keyset(&call.change_context(), request, left_out)
        .await?;
    Ok(tagged(call, updated))
}

async fn delete(call: Call, (): ()) -> Result<Outcome> {
    let Warned { warnings, .. } = call.admin().delete_keyset(&call.change_context()).await?;
    Ok(if call.is_dry_run {
        Outcome::DryRun(OnlyWarnings { warnings })
    } else {
        Outcome::Done
    })
}

async fn restore(call: Call, Forgiving(request): Forgiving<RestoreRequest>) -> Result<Tagged> {
    let id = id_in_dialect(&call, request.id.as_deref())?;
    let restored = call
        .admin()
        .restore_keyset(&call.change_context(), id.as_ref())
        .await?;
    Ok(tagged(&call, restored))
}

fn tagged(call: &Call, mut answer: Warned<KeysetView>) -> Tagged {
    let etag = answer.value.etag();
    call.address.dialect.adapt(&mut answer.value);
    WithHeaders {
        answer,
        headers: vec![(ETAG, etag)],
    }
}

fn id_in_dialect(call: &Call, id: Option<&str>) -> Result<Option<KeysetId>> {
    let name = id.map(|id| call.address.dialect.keyset_name(id));
    name.as_deref().map(KeysetId::parse).transpose()
}

fn collection_url(call: &Call) -> String {
    format!(
        "{}{}",
        call.public_url(),
        call.address.dialect.collection_path()
    )
}
