//! The flags that say where the data is, and opening it.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use clap::Args;
use clap::error::ErrorKind;
use secrecy::{ExposeSecret, SecretString};

use super::{Failure, environment, secrets};
use crate::clock::Clock;
use crate::crypto::seal::SealKey;
use crate::provider::{Providers, WrappedSealingKey};
use crate::service::{Config, Service};
use crate::store::{DataDir, Database, Store, StoreError, UrlSource};

#[derive(Args, Clone)]
pub struct Storage {
    /// Holds the SQLite file and the generated sealing key
    #[arg(
        long,
        env = "POLICY_KEYS_DATA_DIR",
        default_value = "./data",
        value_name = "DIR"
    )]
    #[arg(value_parser = environment::path())]
    pub data_dir: PathBuf,
    /// postgres://… for several replicas [default: SQLite in the data dir]
    #[arg(
        long,
        env = "POLICY_KEYS_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    database_url: Option<SecretString>,
    /// A file that holds the database URL; it is read for each new connection
    #[arg(long, env = "POLICY_KEYS_DATABASE_URL_FILE", value_name = "FILE")]
    #[arg(hide_env_values = true, value_parser = environment::path())]
    database_url_file: Option<PathBuf>,
    /// A TOML file that names HSMs and key management services
    #[arg(long, env = "POLICY_KEYS_PROVIDERS", value_name = "FILE")]
    #[arg(value_parser = environment::path())]
    providers: Option<PathBuf>,
    /// Read once, so that a wrong PIN is tried once.
    #[arg(skip)]
    loaded_providers: OnceLock<Arc<Providers>>,
}

/// What the database is opened for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// May create the database, and with SQLite its sealing key.
    Serve,
    /// May create the database.
    Restore,
    /// Creates nothing.
    Maintain,
}

impl Storage {
    pub fn sqlite(data_dir: PathBuf, providers: Option<PathBuf>) -> Self {
        Self {
            data_dir,
            database_url: None,
            database_url_file: None,
            providers,
            loaded_providers: OnceLock::new(),
        }
    }

    /// None without `--providers`.
    pub fn providers(&self) -> Result<Arc<Providers>, Failure> {
        if let Some(providers) = self.loaded_providers.get() {
            return Ok(providers.clone());
        }
        let read = self.providers.as_deref().map(Providers::read).transpose()?;
        let providers = Arc::new(read.unwrap_or_default());
        Ok(self.loaded_providers.get_or_init(|| providers).clone())
    }

    /// The sealing key in a variable or its `_FILE` twin, plain or wrapped.
    pub async fn sealing_key_in(&self, variable: &str) -> Result<Option<SealKey>, Failure> {
        let Some(text) = secrets::sealing_key_text(variable)? else {
            return Ok(None);
        };
        // No advice to make a new one, which would not open the data that there may be.
        let malformed = || {
            format!(
                "the sealing key in {variable} must be 32 bytes in base64 or hex; check that it \
                 was copied whole"
            )
        };
        let key = self.unwrap(&text).await?.or_else(|| SealKey::parse(&text));
        Ok(Some(key.ok_or_else(malformed)?))
    }

    /// The sealing key, without a look at the database.
    pub async fn existing_sealing_key(&self) -> Result<SealKey, Failure> {
        let mut key = self.given_sealing_key().await?;
        if let (None, Some(dir)) = (&key, self.local_dir()) {
            key = dir.sealing_key()?;
        }
        Ok(key.ok_or(StoreError::MissingSealingKey("there is none to wrap"))?)
    }

    /// From the environment, or wrapped in the data dir. A plain one there is read under its lock.
    async fn given_sealing_key(&self) -> Result<Option<SealKey>, Failure> {
        if let Some(key) = self.sealing_key_in(secrets::SEALING_KEY).await? {
            return Ok(Some(key));
        }
        let in_data_dir = self
            .local_dir()
            .and_then(|dir| dir.sealing_key_text().ok()?);
        match in_data_dir {
            Some(text) => self.unwrap(&text).await,
            None => Ok(None),
        }
    }

    /// `None` if the text is no wrapped key.
    async fn unwrap(&self, text: &str) -> Result<Option<SealKey>, Failure> {
        let Some(wrapped) = WrappedSealingKey::parse(text).transpose()? else {
            return Ok(None);
        };
        let providers = self.providers()?;
        Ok(Some(wrapped.unwrap(&providers).await?))
    }

    /// `None` with PostgreSQL, where nothing is kept on this machine.
    pub fn local_dir(&self) -> Option<DataDir> {
        (self.database_url.is_none() && self.database_url_file.is_none())
            .then(|| DataDir::new(self.data_dir.clone()))
    }

    /// Finds the sealing key, and checks it against the data.
    pub async fn open(&self, purpose: Purpose) -> Result<Store, Failure> {
        // A bad providers file is found before anything is written.
        self.providers()?;
        let given = self.given_sealing_key().await?;
        let Some(dir) = self.local_dir() else {
            let database = Database::postgres(self.url_source()?)?;
            let key = given.ok_or(StoreError::MissingSealingKey(
                "PostgreSQL needs one, the same on every replica",
            ))?;
            let check = |has_data: bool| {
                if has_data || purpose != Purpose::Maintain {
                    Ok(key)
                } else {
                    Err(StoreError::Empty)
                }
            };
            return Ok(Store::open(database, check).await?);
        };
        if purpose == Purpose::Maintain && !dir.has_database() {
            return Err(format!(
                "there is no database in {}; start the service first, or pass --data-dir or \
                 --database-url",
                self.data_dir.display()
            )
            .into());
        }
        if purpose == Purpose::Restore && given.is_none() && dir.sealing_key()?.is_none() {
            return Err(StoreError::MissingSealingKey(
                "a backup opens only with the key that it was made under",
            )
            .into());
        }
        let find_key = |has_data: bool| match given
            .map_or_else(|| dir.sealing_key(), |given| Ok(Some(given)))?
        {
            Some(key) => Ok(key),
            None if !has_data && secrets::systemd_has_a_sealing_key() => {
                Err(StoreError::MissingSealingKey(
                    "systemd provides one, but the unit does not pass its path, as happens with %d before systemd 251",
                ))
            }
            None if !has_data && purpose == Purpose::Serve => dir.generate_sealing_key(),
            None => Err(StoreError::MissingSealingKey(
                "the data is sealed, and the data dir has no sealing.key",
            )),
        };
        if self.data_dir.as_os_str().is_empty() {
            return Err("--data-dir is empty".into());
        }
        let database = dir.database()?;
        let _setting_up = dir.lock();
        Ok(Store::open(database, find_key).await?)
    }

    /// The service without its HTTP server, for a command that makes one call.
    pub async fn offline_service(&self) -> Result<Service, Failure> {
        let store = self.open(Purpose::Maintain).await?;
        let config = Config {
            providers: self.providers()?,
            ..Config::default()
        };
        Ok(Service::load(store, Clock::system(), config).await?)
    }

    /// An empty setting beside a filled one is unset. Alone, it is an empty URL.
    fn url_source(&self) -> Result<UrlSource, clap::Error> {
        let url = self.database_url.clone().unwrap_or_default();
        let file = self
            .database_url_file
            .clone()
            .filter(|path| !path.as_os_str().is_empty());
        match file {
            None => Ok(UrlSource::Fixed(url)),
            Some(path) if url.expose_secret().trim().is_empty() => Ok(UrlSource::File(path)),
            Some(_) => Err(clap::Error::raw(
                ErrorKind::ArgumentConflict,
                "both --database-url and --database-url-file are set; unset one\n",
            )),
        }
    }
}
