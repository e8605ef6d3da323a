//! Signing tokens: draft them all, charge the caller's budget, sign, and write the signing log.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::budgets::Charge;
use super::cached::{ActiveKey, CachedKeyset};
use super::draft::{Draft, Drafter};
use super::pool::Pool;
use super::{Caller, Service, signing_log};
use crate::access::Grant;
use crate::api::token::{BatchRequest, MAX_BATCH, SignRequest, Signed};
use crate::crypto::{Use, jws};
use crate::error::{Code, Result, grouped};

/// Tokens that must not be handed out before their lines are in the signing log.
struct Unlogged {
    tokens: Vec<Signed>,
    lines: Vec<u8>,
    charge: Option<Charge>,
}

impl Service {
    /// Signs one token with the active key.
    pub async fn sign(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        request: SignRequest,
    ) -> Result<Signed> {
        let pool = self.pool_for_one_signature(name);
        let draft = move |drafter: &Drafter<'_>| Ok(vec![drafter.draft(&request)?]);
        let mut tokens = self.sign_drafts(pool, caller, name, draft).await?;
        Ok(tokens.remove(0))
    }

    /// Signs every item with one key, or none.
    pub async fn sign_batch(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        request: BatchRequest,
    ) -> Result<Vec<Signed>> {
        if request.items.len() > MAX_BATCH {
            return Err(Code::LimitExceeded.because(format!(
                "'items' has more than {} entries; send several batches",
                grouped(MAX_BATCH)
            )));
        }
        let draft = move |drafter: &Drafter<'_>| draft_all(drafter, &request.items);
        self.sign_drafts(Some(&self.pools.bulk), caller, name, draft)
            .await
    }

    async fn sign_drafts(
        self: &Arc<Self>,
        pool: Option<&Pool>,
        caller: &Arc<Caller>,
        name: &str,
        draft: impl FnOnce(&Drafter<'_>) -> Result<Vec<Draft>> + Send + 'static,
    ) -> Result<Vec<Signed>> {
        let signer = caller.clone();
        let work = move |service: &Self, keyset: &CachedKeyset, grant: &Grant| {
            service.draft_and_sign(keyset, &signer, grant, draft)
        };
        let unlogged = self.use_keys(pool, caller, name, work).await?;
        if let Some(log) = &self.config.signing_log
            && !unlogged.lines.is_empty()
            && let Err(error) = log.write(unlogged.lines).await
        {
            self.budgets.refund(unlogged.charge);
            return Err(error);
        }
        Ok(unlogged.tokens)
    }

    fn draft_and_sign(
        &self,
        cached: &CachedKeyset,
        caller: &Caller,
        grant: &Grant,
        draft: impl FnOnce(&Drafter<'_>) -> Result<Vec<Draft>>,
    ) -> Result<Unlogged> {
        let keyset = &cached.record.keyset;
        keyset.require_use(Use::Sig)?;
        let now = self.now();
        cached.with_active(now, self.public_url(), |active, prebuilt| {
            active.key.check_can_sign()?;
            let drafts = draft(&Drafter {
                key: &active.key,
                issuer: &prebuilt.issuer,
                settings: &keyset.settings,
                caller,
                limits: grant.limits.as_deref(),
                now,
            })?;
            let charge = self
                .budgets
                .spend(grant, drafts.len(), self.clock.steady())?;
            let tokens: Vec<_> = drafts
                .iter()
                .map(|draft| sign(active, draft))
                .collect::<Result<_>>()?;

            let mut lines = Vec::new();
            if self.config.signing_log.is_some() {
                let context = signing_log::Context {
                    at: now,
                    actor: &grant.actor,
                    keyset: cached.record.name.id.as_str(),
                    kid: &active.key.kid,
                    request_id: caller.request_id.map(|id| id.to_string()),
                };
                for (signed, draft) in tokens.iter().zip(&drafts) {
                    context.add_line(&signed.token, &draft.payload, &mut lines);
                }
            }
            Ok(Unlogged {
                tokens,
                lines,
                charge,
            })
        })
    }
}

fn draft_all(drafter: &Drafter<'_>, items: &[Box<RawValue>]) -> Result<Vec<Draft>> {
    let mut drafts = Vec::with_capacity(items.len());
    for (index, item) in items.iter().enumerate() {
        let draft = SignRequest::from_item(item).and_then(|request| drafter.draft(&request));
        drafts.push(draft.map_err(|error| error.within(format_args!("items[{index}]")))?);
    }
    Ok(drafts)
}

fn sign(active: &ActiveKey, draft: &Draft) -> Result<Signed> {
    let key = &active.key;
    let header = draft.header.as_ref().unwrap_or(&active.jwt_header);
    Ok(Signed {
        token: jws::sign(&key.material, key.alg, header, &draft.payload)?,
        kid: key.kid.clone(),
        alg: key.alg,
        exp: draft.exp.clone(),
    })
}
