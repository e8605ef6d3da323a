//! What handlers work with.

use std::sync::{Arc, LazyLock};

use actix_web::HttpRequest;

use super::dialect::Dialect;
use super::metrics::Metrics;
use super::query::Query;
use super::reply::entity_tags;
use crate::access::Grant;
use crate::service::Preconditions;
use crate::service::{Admin, Caller, ChangeContext, Service, Snapshot, Tokens};

/// What all requests share.
pub struct App {
    pub service: Arc<Service>,
    pub metrics: Metrics,
    /// Management calls run here, off the request threads.
    pub background: tokio::runtime::Handle,
    /// Written when it is first asked for, to spare memory at rest.
    pub openapi: LazyLock<String>,
}

/// What a request's path says. The access check and the handler both use this one reading of it.
#[derive(Clone)]
pub struct Address {
    pub dialect: Dialect,
    /// Empty if the route is about no keyset.
    pub keyset: String,
    /// The key, access key or file that the path names, if any.
    pub item: String,
}

/// A request without a body, which is answered from memory.
pub struct Lookup<'a> {
    pub app: &'a App,
    /// The one that let the caller in.
    pub snapshot: &'a Snapshot,
    /// `None` if the call needs no credential.
    pub grant: Option<&'a Grant>,
    pub request: &'a HttpRequest,
    pub address: &'a Address,
}

/// An authorised call, apart from its body.
pub struct Call {
    pub app: Arc<App>,
    pub address: Address,
    pub caller: Arc<Caller>,
    pub query: Query,
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub is_dry_run: bool,
    /// Whether `Prefer` asks for a body where there would be none.
    pub prefers_representation: bool,
}

impl Call {
    /// The management use cases, for this call's caller.
    pub fn admin(&self) -> Admin {
        self.app.service.admin(self.caller.clone())
    }

    pub fn tokens(&self) -> &Arc<Tokens> {
        &self.app.service.tokens
    }

    /// The base of links, without a slash at its end.
    pub fn public_url(&self) -> &str {
        self.app.service.replica.public_url()
    }

    /// For a call that changes a keyset.
    pub fn change_context(&self) -> ChangeContext<'_> {
        ChangeContext {
            keyset: self.keyset(),
            if_match: self.preconditions().if_match,
            is_dry_run: self.is_dry_run,
        }
    }

    pub fn preconditions(&self) -> Preconditions<'_> {
        let [if_match, if_none_match] = [&self.if_match, &self.if_none_match]
            .map(|header| Some(entity_tags(header.as_deref()?).collect()));
        Preconditions {
            if_match,
            if_none_match,
        }
    }

    /// The name of the keyset in the path.
    pub fn keyset(&self) -> &str {
        &self.address.keyset
    }
}
