//! The calls on access keys.

use serde_json::json;

use crate::access::Operation;
use crate::api::access_key::{AccessKeyChange, AccessKeyView, NewAccessKey};
use crate::api::envelope::{List, Warned};
use crate::api::parameter::{COUNT, DELETED, OF_KEYSET, OF_KIND, OPTIONAL_TOP, SKIP, VALUES};
use crate::error::Result;
use crate::http::answer::{Created, NoContent};
use crate::http::app::Call;
use crate::http::body::Forgiving;
use crate::http::route::{Endpoint, Route};
use crate::service::AccessKeyFilter;
use crate::warning::Warning;

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new("GET", "/v1/access-keys", Operation::ListAccessKeys)
            .summary("List access keys") .description("An owner gets their values too, unless `values` is false. The call is then audited.") .parameters(&[&OF_KIND, &OF_KEYSET, &DELETED, &VALUES, &OPTIONAL_TOP, &SKIP, &COUNT])
            .in_background(list),
        Endpoint::new("GET", "/v1/access-keys/{accessKeyId}", Operation::GetAccessKey)
.summary("One access key")
.description("An owner gets its value too. The call is then audited.")
.fails_with(&[AccessKeyNotFound])
.in_background(get),
Endpoint::new("POST", "/v1/access-keys", Operation::CreateAccessKey)
            .summary("Create an access key")
            .description(
                "The service chooses the value. Check that the response shows the `limits` and \
                 `exp` that you sent, since a misspelt field only gets a warning.",
            )
            .fails_with(&[AccessKeyExists, KeysetNotFound, KeysetIsBackup])
            .example(json!({
                "kind": "keyset",
                "keyset": "example",
                "name": "billing",
                "limits": { "claims": { "sub": { "oneOf": ["user:*"] } } },
            }))
            .in_background(create),
        Endpoint::new(
            "PATCH",
            "/v1/access-keys/{accessKeyId}",
            Operation::UpdateAccessKey,
        )
        .summary("Change an access key's limits or expiry")
        .description("The change also holds for calls that are still waiting.")
        .fails_with(&[AccessKeyNotFound])
        .example(json!({ "exp": "2030-01-01T00:00:00Z" }))
        .in_background(update),
        Endpoint::new(
            "POST",
            "/v1/access-keys/{accessKeyId}/regenerate",
            Operation::RegenerateAccessKey,
        )
        .summary("Give an access key a new value")
        .description("The old value stops working at once. Its limits and expiry stay.")
        .fails_with(&[AccessKeyNotFound])
        .in_background(regenerate),
        Endpoint::new(
            "DELETE",
            "/v1/access-keys/{accessKeyId}",
            Operation::DeleteAccessKey,
        )
        .summary("Delete an access key")
        .description("The master key and the admin keys can only be regenerated.")
        .fails_with(&[AccessKeyNotFound])
        .in_background(delete),
        Endpoint::new(
            "GET",
            "/v1/keysets/{id}/access-keys/{name}",
            Operation::GetKeysetAccessKey,
        )
        .summary("A keyset's access key of that name, else the host key")
        .description(
            "A host key comes with the warning `hostKey`, since it opens every keyset. Only an owner without a scope \
 gets one, and nobody with `--hardened`. The call is audited if it shows a value.",
        )
        .fails_with(&[AccessKeyNotFound])
        .in_background(of_keyset),
    ]
}

async fn list(call: Call, (): ()) -> Result<List<AccessKeyView>> {
    let filter = AccessKeyFilter {
        kind: call.query.choice(&OF_KIND)?,
        keyset: call.query.folded_name(&OF_KEYSET)?,
        deleted: call.query.flag(&DELETED)?.unwrap_or(false),
        with_values: call.query.flag(&VALUES)?.unwrap_or(true),
    };
    let paging = call.query.paging_on_request()?;
    let (keys, count) = call
        .admin()
        .list_access_keys(&filter, paging.with_lookahead())
        .await?;
    let url = format!("{}/v1/access-keys", call.public_url());
    Ok(List {
        count: call.query.wants_count().then_some(count),
        ..paging.list(
            keys,
            &call
                .query
                .link(&url, &[&OF_KIND, &OF_KEYSET, &DELETED, &VALUES]),
        )
    })
}

async fn get(call: Call, (): ()) -> Result<AccessKeyView> {
    call.admin().read_access_key(&call.address.item).await
}

async fn create(
    call: Call,
    (Forgiving(request), warnings): (Forgiving<NewAccessKey>, Vec<Warning>),
) -> Result<Created<Warned<AccessKeyView>>> {
    call.admin()
        .create_access_key(request, warnings)
        .await
        .map(Created)
}

async fn update(
    call: Call,
    Forgiving(request): Forgiving<AccessKeyChange>,
) -> Result<Warned<AccessKeyView>> {
    call.admin()
        .update_access_key(&call.address.item, request)
        .await
}

async fn regenerate(call: Call, (): ()) -> Result<AccessKeyView> {
    call.admin().regenerate_access_key(&call.address.item).await
}

async fn delete(call: Call, (): ()) -> Result<NoContent> {
    call.admin().delete_access_key(&call.address.item).await?;
    Ok(NoContent)
}

async fn of_keyset(call: Call, (): ()) -> Result<Warned<AccessKeyView>> {
    call.admin()
        .keyset_access_key(call.keyset(), &call.address.item)
        .await
}
