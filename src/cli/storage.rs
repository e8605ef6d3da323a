//! The flags that say where the data is, and opening it.

use std::path::PathBuf;

use clap::Args;
use clap::error::ErrorKind;
use secrecy::{ExposeSecret, SecretString};

use super::{Failure, environment, secrets};
use crate::clock::Clock;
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
    pub fn sqlite(data_dir: PathBuf) -> Self {
        Self {
            data_dir,
            database_url: None,
            database_url_file: None,
        }
    }

    /// `None` with PostgreSQL, where nothing is kept on this machine.
    pub fn local_dir(&self) -> Option<DataDir> {
        (self.database_url.is_none() && self.database_url_file.is_none())
            .then(|| DataDir::new(self.data_dir.clone()))
    }

    /// Finds the sealing key, and checks it against the data.
    pub async fn open(&self, purpose: Purpose) -> Result<Store, Failure> {
        let given = secrets::sealing_key(secrets::SEALING_KEY)?;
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
        Ok(Service::load(store, Clock::system(), Config::default()).await?)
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
