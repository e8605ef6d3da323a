//! The service, as parts that each own their state. Each uses only those below it:
//!
//! | Part       | Job                                                        |
//! |------------|------------------------------------------------------------|
//! | `admin`    | the management use cases                                   |
//! | `rotation` | scheduled rotation, and orders for keys in providers       |
//! | `tokens`   | signing, verifying and encrypting                          |
//! | `write`    | the write lock, the transaction, and running a change again |
//! | `auth`     | access keys and bearer tokens                              |
//! | `replica`  | the store, and keeping the snapshot current                |
//! | `snapshot` | all records, indexed in memory                             |
//! | `pool`     | threads for slow work                                      |

mod admin;
mod auth;
mod pool;
mod replica;
mod rotation;
mod snapshot;
mod tokens;
mod write;

use std::convert::Infallible;
use std::sync::Arc;

pub use self::admin::{
    AccessKeyFilter, Admin, ChangeContext, KeysetFilter, MAX_TRUST_RULES, MustHold, Page,
    Preconditions, validate_source,
};
pub use self::auth::{
    AuthSettings, Authenticator, Caller, Credential, Denial, DenialCause, Intent, Oidc, RequestId,
};
pub use self::pool::PAUSE_BEFORE_REFUSING;
use self::pool::Pools;
pub use self::replica::{Replica, ReplicaSettings};
use self::rotation::Rotator;
pub use self::snapshot::{Document, Publication, Snapshot};
pub use self::tokens::{SigningLog, Tokens};
use self::write::Writer;
pub use self::write::{DEFAULT, first_start};
use crate::clock::Clock;
use crate::provider::Providers;
use crate::store::{Store, StoreError};

/// Holds the parts, and starts and stops them.
pub struct Service {
    pub rotator: Arc<Rotator>,
    pub tokens: Arc<Tokens>,
    writer: Arc<Writer>,
    pub auth: Arc<Authenticator>,
    pub replica: Arc<Replica>,
    pub pools: Arc<Pools>,
    pub providers: Arc<Providers>,
}

/// What the operator has set. The default is for a command that makes one call and serves nobody.
#[derive(Default)]
pub struct Config {
    pub replica: ReplicaSettings,
    pub auth: AuthSettings,
    pub signing_log: Option<SigningLog>,
    pub providers: Arc<Providers>,
}

impl Service {
    /// Reads the whole database into memory.
    pub async fn load(store: Store, clock: Clock, config: Config) -> Result<Self, StoreError> {
        let providers = config.providers;
        let pools = Arc::new(Pools::new(&providers, &clock));
        let replica = Arc::new(Replica::load(store, clock, config.replica).await?);
        let auth = Arc::new(Authenticator::new(&replica, config.auth));
        let writer = Arc::new(Writer::new(&replica, &auth, &pools, &providers));
        let tokens = Tokens::new(&replica, &auth, &pools, &providers, config.signing_log);
        Ok(Self {
            rotator: Arc::new(Rotator::new(&replica, &writer, &pools, &providers)),
            tokens: Arc::new(tokens),
            writer,
            auth,
            replica,
            pools,
            providers,
        })
    }

    /// The management use cases, for one caller.
    pub fn admin(&self, caller: Arc<Caller>) -> Admin {
        Admin {
            caller,
            replica: self.replica.clone(),
            auth: self.auth.clone(),
            writer: self.writer.clone(),
            pools: self.pools.clone(),
            providers: self.providers.clone(),
        }
    }

    /// What a replica does before its first request, and a command does not.
    pub async fn prepare_to_serve(&self) {
        self.replica.store().add_side_tables().await;
        // The background tries again, and logs a failure.
        self.auth.last_use.share().await.ok();
        self.rotator.close_gaps().await;
    }

    /// What every replica does by itself. It runs until it is dropped.
    pub async fn run_background(&self) -> Infallible {
        let (never, ..) = tokio::join!(
            self.replica.run(),
            self.auth.run(),
            self.tokens.run(),
            self.rotator.run(),
            self.providers.keep_pinging(self.replica.clock()),
        );
        never
    }

    /// Finishes what is under way, and ends the connections to the database cleanly.
    pub async fn close(&self) {
        self.rotator.finish_orders().await;
        self.auth.last_use.save_a_last_time().await;
        self.replica.store().close().await;
    }
}
