//! The calls on access keys.

use crate::access::Operation;
use crate::api::access_key::{AccessKeyChange, AccessKeyView, NewAccessKey};
use crate::api::envelope::{List, Warned};
use crate::api::parameter::{COUNT, OF_KEYSET, OF_KIND, OPTIONAL_TOP, SKIP};
use crate::error::Result;
use crate::http::answer::{Created, NoContent};
use crate::http::app::Call;
use crate::http::body::Forgiving;
use crate::http::route::{Endpoint, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Endpoint::new("GET", "/v1/access-keys", Operation::ListAccessKeys)
            .summary("List access keys with their values")
            .parameters(&[&OF_KIND, &OF_KEYSET, &OPTIONAL_TOP, &SKIP, &COUNT])
            .in_background(list),
        Endpoint::new("POST", "/v1/access-keys", Operation::CreateAccessKey)
            .summary("Create an access key")
            .in_background(create),
        Endpoint::new(
            "PATCH",
            "/v1/access-keys/{accessKeyId}",
            Operation::UpdateAccessKey,
        )
        .summary("Change an access key's limits or expiry")
        .in_background(update),
        Endpoint::new(
            "POST",
            "/v1/access-keys/{accessKeyId}/regenerate",
            Operation::RegenerateAccessKey,
        )
        .summary("Give an access key a new value")
        .in_background(regenerate),
        Endpoint::new(
            "DELETE",
            "/v1/access-keys/{accessKeyId}",
            Operation::DeleteAccessKey,
        )
        .summary("Delete an access key")
        .in_background(delete),
        Endpoint::new(
            "GET",
            "/v1/keysets/{id}/access-keys/{name}",
            Operation::GetKeysetAccessKey,
        )
        .summary("A keyset's access key of that name, else the host key")
        .in_background(of_keyset),
    ]
}

async fn list(call: Call, (): ()) -> Result<List<AccessKeyView>> {
    let kind = call.query.choice(&OF_KIND)?;
    let keyset = call.query.folded_name(&OF_KEYSET)?;
    let paging = call.query.paging_on_request()?;
    let (keys, count) = call
        .service()
        .list_access_keys(
            &call.caller,
            kind,
            keyset.as_deref(),
            paging.with_lookahead(),
        )
        .await?;
    let url = format!("{}/v1/access-keys", call.service().public_url());
    Ok(List {
        count: call.query.wants_count().then_some(count),
        ..paging.list(keys, &call.query.link(&url, &[&OF_KIND, &OF_KEYSET]))
    })
}

async fn create(
    call: Call,
    Forgiving(request): Forgiving<NewAccessKey>,
) -> Result<Created<Warned<AccessKeyView>>> {
    let key = call
        .service()
        .create_access_key(&call.caller, request)
        .await?;
    Ok(Created(key.into()))
}

async fn update(
    call: Call,
    Forgiving(request): Forgiving<AccessKeyChange>,
) -> Result<Warned<AccessKeyView>> {
    let key = call
        .service()
        .update_access_key(&call.caller, &call.address.item, request)
        .await?;
    Ok(key.into())
}

async fn regenerate(call: Call, (): ()) -> Result<AccessKeyView> {
    let key = call
        .service()
        .regenerate_access_key(&call.caller, &call.address.item)
        .await?;
    Ok(call.service().view_of_key(&key))
}

async fn delete(call: Call, (): ()) -> Result<NoContent> {
    call.service()
        .delete_access_key(&call.caller, &call.address.item)
        .await?;
    Ok(NoContent)
}

async fn of_keyset(call: Call, (): ()) -> Result<Warned<AccessKeyView>> {
    call.service()
        .keyset_access_key(&call.caller, call.keyset(), &call.address.item)
        .await
}
