//! The providers file. Its errors quote no value, since a PIN may have been put in the wrong place.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::backend::Backend;
use super::http::Endpoint;
use super::pkcs11::Pkcs11;
use super::transit::Transit;
use crate::encoding::{text, toml_file};
use crate::error::{Error, Result, quoted};
use crate::keyset::KeysetId;
use crate::named::{Named, named_enum};

named_enum!(ProviderType {
    Pkcs11 = "pkcs11",
    Transit = "transit",
    AwsKms = "aws-kms",
    AzureKeyVault = "azure-key-vault",
});

/// One table of the file. Nothing is loaded or connected yet.
pub struct Configured {
    pub name: String,
    pub r#type: ProviderType,
    pub backend: Box<dyn Backend>,
}

/// Reads and checks the whole file.
pub fn read(path: &Path) -> Result<Vec<Configured>> {
    let bytes = std::fs::read(path)
        .map_err(|error| Error::invalid(format!("cannot read the file: {error}")))?;
    let text = text::decode(&bytes, None)?;
    let file = toml_file::parse(&text)?;
    let directory = path.parent().unwrap_or(Path::new(""));
    let read_named = |(name, table): (String, Value)| {
        let place = format!("provider {}", quoted(&name));
        read_provider(name, table, directory).map_err(|error| error.within(place))
    };
    file.into_iter().map(read_named).collect()
}

fn read_provider(name: String, table: Value, directory: &Path) -> Result<Configured> {
    let Value::Table(members) = table else {
        return Err(Error::invalid(
            "each provider is a table, whose members follow a line such as [hsm]",
        ));
    };
    if KeysetId::parse(&name).is_err() {
        return Err(Error::invalid(
            "a name has only the characters A-Z a-z 0-9 _ -",
        ));
    }
    let mut settings = Settings { members, directory };
    let type_name = settings.required("type")?;
    let r#type = ProviderType::parse(&type_name).ok_or_else(|| {
        let (unknown, known) = (quoted(&type_name), ProviderType::choices());
        Error::invalid(format!("unknown type {unknown}; the types are {known}"))
    })?;
    settings.refuse_unknown(r#type)?;
    let backend = match r#type {
        ProviderType::Pkcs11 => pkcs11(&mut settings)?,
        ProviderType::Transit => transit(&mut settings)?,
        ProviderType::AwsKms => aws_kms(&mut settings)?,
        ProviderType::AzureKeyVault => key_vault(&mut settings)?,
    };
    Ok(Configured {
        name,
        r#type,
        backend,
    })
}

impl ProviderType {
    fn members(self) -> &'static [&'static str] {
        match self {
            Self::Pkcs11 => &["module", "token", "pin_file"],
            Self::Transit => &["url", "mount", "token_file", "ca_file"],
            Self::AwsKms => &["region", "endpoint", "ca_file"],
            Self::AzureKeyVault => &["url", "hsm", "ca_file"],
        }
    }
}

fn pkcs11(settings: &mut Settings<'_>) -> Result<Box<dyn Backend>> {
    Ok(Box::new(Pkcs11::new(
        settings.required_path("module")?,
        settings.required("token")?,
        settings.required_path("pin_file")?,
    )))
}

fn transit(settings: &mut Settings<'_>) -> Result<Box<dyn Backend>> {
    let url = settings.required("url")?;
    let endpoint = settings.endpoint("url", &url)?;
    let mount = settings.optional("mount")?;
    let token_file = settings.required_path("token_file")?;
    Ok(Box::new(Transit::new(
        endpoint,
        mount.as_deref(),
        token_file,
    )))
}

#[cfg(feature = "aws-kms")]
fn aws_kms(settings: &mut Settings<'_>) -> Result<Box<dyn Backend>> {
    use super::aws_kms::{AwsKms, usual_endpoint};

    let region = settings.required("region")?;
    let usual = usual_endpoint(&region)?;
    let url = settings.optional("endpoint")?.unwrap_or(usual);
    let endpoint = settings.endpoint("endpoint", &url)?;
    Ok(Box::new(AwsKms::new(endpoint, &region)))
}

#[cfg(not(feature = "aws-kms"))]
fn aws_kms(_: &mut Settings<'_>) -> Result<Box<dyn Backend>> {
    Err(Error::invalid("this build lacks the cargo feature aws-kms"))
}

#[cfg(feature = "azure-key-vault")]
fn key_vault(settings: &mut Settings<'_>) -> Result<Box<dyn Backend>> {
    let url = settings.required("url")?;
    let endpoint = settings.endpoint("url", &url)?;
    let in_hardware = match settings.members.remove("hsm") {
        None => false,
        Some(Value::Boolean(flag)) => flag,
        Some(_) => {
            return Err(Error::invalid(
                "'hsm' must be true or false, without quotes",
            ));
        }
    };
    Ok(Box::new(super::azure::KeyVault::new(endpoint, in_hardware)))
}

#[cfg(not(feature = "azure-key-vault"))]
fn key_vault(_: &mut Settings<'_>) -> Result<Box<dyn Backend>> {
    Err(Error::invalid(
        "this build lacks the cargo feature azure-key-vault",
    ))
}

/// The members of one provider. Each is taken out as it is read.
struct Settings<'a> {
    members: Table,
    /// That of the providers file, which relative paths start from.
    directory: &'a Path,
}

impl Settings<'_> {
    fn refuse_unknown(&self, r#type: ProviderType) -> Result<()> {
        let known = r#type.members();
        match self
            .members
            .keys()
            .find(|name| !known.contains(&name.as_str()))
        {
            Some(name) => Err(Error::invalid(format!(
                "unknown member {}; the type {type} takes {}",
                quoted(name),
                known.join(", ")
            ))),
            None => Ok(()),
        }
    }

    fn optional(&mut self, name: &str) -> Result<Option<String>> {
        match self.members.remove(name) {
            None => Ok(None),
            Some(Value::String(text)) if !text.trim().is_empty() => {
                Ok(Some(text.trim().to_owned()))
            }
            Some(_) => Err(Error::invalid(format!(
                "'{name}' must be a string in quotes, and not empty"
            ))),
        }
    }

    fn required(&mut self, name: &str) -> Result<String> {
        let missing = || Error::invalid(format!("'{name}' is required"));
        self.optional(name)?.ok_or_else(missing)
    }

    fn required_path(&mut self, name: &str) -> Result<PathBuf> {
        Ok(self.directory.join(self.required(name)?))
    }

    /// `url` is the value of the member `name`.
    fn endpoint(&mut self, name: &str, url: &str) -> Result<Endpoint> {
        let ca_file = self.optional("ca_file")?;
        let ca_file = ca_file.map(|path| self.directory.join(path));
        Endpoint::new(name, url, ca_file.as_deref())
    }
}
