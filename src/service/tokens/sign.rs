//! Signing tokens: draft them all, charge the caller's budget, sign, and write the signing log.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::value::RawValue;

use super::budgets::Charge;
use super::draft::{Draft, Drafter, Handover};
use super::threads::is_slow_to_sign;
use super::{Tokens, signing_log};
use crate::access::{Grant, Limits, Wanted};
use crate::api::token::{BatchRequest, MAX_BATCH, SignRequest, Signed};
use crate::crypto::{Material, RemoteKey, Use, jws};
use crate::error::{Code, Result, grouped};
use crate::keyset::Key;
use crate::service::auth::Caller;
use crate::service::pool::Pool;
use crate::service::snapshot::{ActiveKey, CachedKeyset};

/// For one batch.
const PARALLEL_REMOTE_SIGNATURES: usize = 16;

const MAX_RESPONSE_MIB: usize = 32;
/// In bytes: the names and the other values of a `Signed` in JSON.
const AROUND_A_TOKEN: usize = 56;
const RESERVE_IN_STEPS_OF: usize = 8 << 10;

/// Takes each draft as it is made.
type Keep<'a> = dyn FnMut(Draft) -> Result<()> + 'a;

/// Tokens that must not be handed out yet.
struct Unfinished {
    tokens: Vec<Signed>,
    /// For the signing log.
    lines: Vec<u8>,
    charge: Option<Charge>,
    /// Set while the tokens lack their signatures.
    yet_to_sign: Option<Arc<Material>>,
    /// Those of the caller when the tokens were drafted.
    limits: Option<Arc<Limits>>,
}

impl Tokens {
    /// Signs one token: with the active key, or with the one that a `signingInput` names.
    pub async fn sign(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        request: SignRequest,
    ) -> Result<Signed> {
        let Some(input) = request.signing_input()? else {
            return self
                .sign_one(caller, name, None, move |it| it.draft(&request))
                .await;
        };
        let kid = input.kid()?;
        let check = move |drafter: &Drafter<'_>| drafter.check_signing_input(&input);
        let mut signed = self.sign_one(caller, name, kid, check).await?;
        signed.signature = signed.token.rsplit('.').next().map(str::to_owned);
        Ok(signed)
    }

    /// Signs the token that the caller's limits describe.
    pub async fn sign_for_client(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        wanted: Wanted,
    ) -> Result<Signed> {
        self.sign_one(caller, name, None, move |it| it.draft_for_client(&wanted))
            .await
    }

    async fn sign_one(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        name: &str,
        kid: Option<String>,
        draft: impl Fn(&Drafter<'_>) -> Result<Draft> + Send + Sync + 'static,
    ) -> Result<Signed> {
        let pool = self.pool_for_one_signature(name, kid.as_deref());
        let draft = move |drafter: &Drafter<'_>, keep: &mut Keep<'_>| keep(draft(drafter)?);
        let mut tokens = self.sign_drafts(pool, caller, name, kid, draft).await?;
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
        let draft = move |drafter: &Drafter<'_>, keep: &mut Keep<'_>| {
            draft_all(drafter, &request.items, keep)
        };
        self.sign_drafts(Some(&self.pools.bulk), caller, name, None, draft)
            .await
    }

    async fn sign_drafts(
        self: &Arc<Self>,
        pool: Option<&Pool>,
        caller: &Arc<Caller>,
        name: &str,
        kid: Option<String>,
        draft: impl Fn(&Drafter<'_>, &mut Keep<'_>) -> Result<()> + Send + Sync + 'static,
    ) -> Result<Vec<Signed>> {
        let job = Arc::new((caller.clone(), kid, draft));
        loop {
            let job = job.clone();
            let work = move |this: &Self, keyset: &CachedKeyset, grant: &Arc<Grant>| {
                let (caller, kid, draft) = job.as_ref();
                this.draft_and_sign(keyset, kid.as_deref(), caller, grant, draft)
            };
            let mut unfinished = self.use_keys(pool, caller, name, work).await?;
            let charge = unfinished.charge.take();
            match self.finish(unfinished, caller, name).await {
                Ok(Some(tokens)) => return Ok(tokens),
                Ok(None) => self.budgets.refund(charge),
                Err(error) => {
                    self.budgets.refund(charge);
                    return Err(error);
                }
            }
        }
    }

    /// The steps that wait. `None` if the tokens must be drafted again.
    async fn finish(
        &self,
        unfinished: Unfinished,
        caller: &Caller,
        name: &str,
    ) -> Result<Option<Vec<Signed>>> {
        let Unfinished {
            mut tokens,
            lines,
            yet_to_sign,
            limits,
            ..
        } = unfinished;
        if yet_to_sign.is_none() && lines.is_empty() {
            return Ok(Some(tokens));
        }
        let (remote, local) = match yet_to_sign.as_deref() {
            Some(Material::Remote(key)) => (Some(key), None),
            local => (None, local),
        };
        if let Some(key) = remote {
            // Boxed, so that this path does not make every request's future large.
            tokens = Box::pin(self.sign_in_provider(caller, key, tokens)).await?;
        }
        if let Some(log) = &self.signing_log
            && !lines.is_empty()
        {
            // A line says nothing of the signature, so it is written while that is made.
            let receipt = log.hand_over(lines).await?;
            if let Some(material) = local {
                tokens
                    .iter_mut()
                    .try_for_each(|token| sign_here(material, token))?;
            }
            receipt.written().await?;
        }
        // Meanwhile the key may have been revoked, or the caller's limits changed.
        let snapshot = self.replica.snapshot();
        let keyset = &snapshot.live(name)?.record.keyset;
        let is_enabled = |token: &Signed| keyset.key(&token.kid).is_ok_and(Key::is_enabled);
        let still_hold = self.auth.current_grant(&snapshot, caller)?.limits == limits
            && tokens.first().is_none_or(is_enabled);
        Ok(still_hold.then_some(tokens))
    }

    /// A key that is here signs at once, but for one quick signature that goes into the log.
    fn draft_and_sign(
        &self,
        cached: &CachedKeyset,
        kid: Option<&str>,
        caller: &Caller,
        grant: &Arc<Grant>,
        draft: impl Fn(&Drafter<'_>, &mut Keep<'_>) -> Result<()>,
    ) -> Result<Unfinished> {
        let keyset = &cached.record.keyset;
        keyset.require_use(Use::Sig)?;
        let now = self.replica.now();
        cached.with_active(now, self.replica.public_url(), |active, prebuilt| {
            let (key, handover) = match kid.filter(|kid| *kid != active.key.kid) {
                None => (&active.key, None),
                Some(kid) => {
                    let (key, latest_exp) = keyset.predecessor(kid, now)?;
                    (
                        key,
                        Some(Handover {
                            active_kid: &active.key.kid,
                            latest_exp,
                        }),
                    )
                }
            };
            let active_kid = handover.as_ref().map(|it| it.active_kid);
            key.check_can_sign()?;
            let drafter = Drafter {
                key,
                issuer: &prebuilt.issuer,
                settings: &keyset.settings,
                caller,
                limits: grant.limits.as_deref(),
                now,
                handover,
            };
            let drafts = self.collect_drafts(active, caller, |keep| draft(&drafter, keep))?;
            let overlaps_the_log =
                self.signing_log.is_some() && drafts.len() == 1 && !is_slow_to_sign(key.alg);
            let signs_later = overlaps_the_log || key.material.remote().is_some();
            let mut unfinished = Unfinished {
                tokens: Vec::with_capacity(drafts.len()),
                lines: Vec::new(),
                charge: self
                    .budgets
                    .spend(grant, drafts.len(), self.replica.clock().steady())?,
                yet_to_sign: signs_later.then(|| key.material.clone()),
                limits: grant.limits.clone(),
            };
            let log = self.signing_log.as_ref().map(|_| signing_log::Context {
                at: now,
                actor: &grant.actor,
                keyset: cached.record.name.id.as_str(),
                kid: &key.kid,
                request_id: caller.request_id.map(|id| id.to_string()),
            });
            for draft in drafts {
                let header = draft.header.as_ref().unwrap_or(&active.jwt_header);
                let token = jws::signing_input(header, &draft.payload);
                if let Some(log) = &log {
                    log.add_line(&token, &draft.payload, &mut unfinished.lines);
                }
                unfinished.tokens.push(Signed {
                    token,
                    kid: key.kid.clone(),
                    alg: key.alg,
                    exp: draft.exp,
                    signature: None,
                    active_kid: active_kid.map(str::to_owned),
                });
            }
            if !signs_later {
                self.sign_each(key.alg, &mut unfinished.tokens, |token| {
                    sign_here(&key.material, token)
                })?;
            }
            Ok(unfinished)
        })
    }

    /// A small request can ask for a huge response, since each token gets its key's certificates and
    /// the claims that limits set. So each draft is measured as it comes.
    fn collect_drafts(
        &self,
        active: &ActiveKey,
        caller: &Caller,
        draft: impl FnOnce(&mut Keep<'_>) -> Result<()>,
    ) -> Result<Vec<Draft>> {
        let key = &active.key;
        let in_base64 = |bytes: usize| (4 * bytes).div_ceil(3);
        let of_each =
            AROUND_A_TOKEN + key.kid.len() + in_base64(key.material.signature_len(key.alg));
        let mut drafts = Vec::new();
        let (mut response_len, mut reserved) = (0, 0);
        draft(&mut |draft| {
            let header = draft.header.as_ref().unwrap_or(&active.jwt_header);
            response_len += of_each + header.len() + in_base64(draft.payload.len());
            if response_len > MAX_RESPONSE_MIB << 20 {
                return Err(Code::LimitExceeded.because(format!(
                    "the response would be larger than {MAX_RESPONSE_MIB} MiB; send smaller batches"
                )));
            }
            if response_len - reserved > RESERVE_IN_STEPS_OF {
                // Once as tokens, and once in the response.
                caller.reserve(&self.pools, 2 * (response_len - reserved))?;
                reserved = response_len;
            }
            drafts.push(draft);
            Ok(())
        })?;
        Ok(drafts)
    }

    async fn sign_in_provider(
        &self,
        caller: &Caller,
        key: &RemoteKey,
        tokens: Vec<Signed>,
    ) -> Result<Vec<Signed>> {
        let sign = |mut it: Signed| async move {
            let signature = self
                .pools
                .sign_in_provider(caller.actor(), key, it.alg, it.token.as_bytes())
                .await?;
            jws::add_signature(&mut it.token, &signature);
            Ok(it)
        };
        let signing = stream::iter(tokens).map(sign);
        signing
            .buffered(PARALLEL_REMOTE_SIGNATURES)
            .try_collect()
            .await
    }
}

fn sign_here(material: &Material, unsigned: &mut Signed) -> Result<()> {
    let signature = material.sign(unsigned.alg, unsigned.token.as_bytes())?;
    jws::add_signature(&mut unsigned.token, &signature);
    Ok(())
}

fn draft_all(drafter: &Drafter<'_>, items: &[Box<RawValue>], keep: &mut Keep<'_>) -> Result<()> {
    for (index, item) in items.iter().enumerate() {
        let draft = SignRequest::from_item(item).and_then(|request| drafter.draft(&request));
        keep(draft.map_err(|error| error.within(format_args!("items[{index}]")))?)?;
    }
    Ok(())
}
