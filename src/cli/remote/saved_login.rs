//! The token that `login` keeps: one file for each service, which only its owner can read.

use std::fs::{self, DirBuilder};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use url::Url;
use zeroize::Zeroizing;

use crate::api::whoami::SsoView;
use crate::cli::Failure;
use crate::clock::Clock;
use crate::crypto::sha256;
use crate::encoding::json;
use crate::identity::BearerToken;
use crate::store::NewFile;

/// Not `Debug`: it is a credential.
#[derive(Serialize, Deserialize)]
pub struct SavedLogin {
    /// The only service that the token is sent to.
    pub url: String,
    /// Where its owner has agreed to sign in.
    pub sso: SsoView,
    pub token: Zeroizing<String>,
}

impl SavedLogin {
    /// `None` if there is none for this service.
    pub fn read(service: &Url) -> Result<Option<Self>, Failure> {
        let Some(path) = path_for(service) else {
            return Ok(None);
        };
        let damaged = |cause: &dyn std::fmt::Display| {
            format!(
                "cannot use {}: {cause}; run `policy-keys login` again",
                path.display()
            )
        };
        let bytes = match fs::read(&path) {
            Ok(bytes) => Zeroizing::new(bytes),
            // A service's account often has a home that it cannot enter.
            Err(_) if !path.exists() => return Ok(None),
            Err(error) => return Err(damaged(&error).into()),
        };
        let saved: Self = serde_json::from_slice(&bytes).map_err(|_| damaged(&"it is damaged"))?;
        Ok(Some(saved).filter(|it| it.url == service.as_str()))
    }

    pub fn write(&self, service: &Url) -> Result<(), Failure> {
        let path = path_for(service)
            .ok_or("there is no place for the token; set XDG_CONFIG_HOME or HOME")?;
        let directory = path.parent().unwrap_or(&path);
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory);
        made.map_err(|error| format!("cannot make {}: {error}", directory.display()))?;
        let file = NewFile::create(&path)?;
        file.handle()
            .write_all(&Zeroizing::new(json::to_vec(self)))?;
        Ok(file.replace()?)
    }

    /// Says whether there was one.
    pub fn remove(service: &Url) -> Result<bool, Failure> {
        match path_for(service).map(fs::remove_file) {
            Some(Ok(())) => Ok(true),
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                Err(format!("cannot remove the token: {error}").into())
            }
            Some(Err(_)) | None => Ok(false),
        }
    }

    pub fn has_expired(&self) -> bool {
        BearerToken::parse(&self.token)
            .is_none_or(|it| it.check_not_expired(Clock::system().now()).is_err())
    }

    /// An expired sign-in is an error, or a command would quietly go on with a stronger credential.
    pub fn into_token(self) -> Result<Zeroizing<String>, Failure> {
        if self.has_expired() {
            return Err(
                "your sign-in has expired; run `policy-keys login` again, or `policy-keys logout`"
                    .into(),
            );
        }
        Ok(self.token)
    }
}

fn path_for(service: &Url) -> Option<PathBuf> {
    let directory_in =
        |variable| Some(PathBuf::from(std::env::var_os(variable)?)).filter(|it| it.is_absolute());
    let config =
        directory_in("XDG_CONFIG_HOME").or_else(|| Some(directory_in("HOME")?.join(".config")))?;
    let name = hex::encode(&sha256(service.as_str().as_bytes())[..16]);
    Some(config.join(format!("policy-keys/login-{name}.json")))
}
