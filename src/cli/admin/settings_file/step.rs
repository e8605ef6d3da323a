//! One call that `apply` is going to make, and the difference that it makes.

use reqwest::Method;
use serde::Serialize;
use serde_json::Value;

use super::difference::{Action, Difference};
use crate::api::access_key::{AccessKeyChange, AccessKeyView, NewAccessKey};
use crate::api::audit;
use crate::api::envelope::Empty;
use crate::api::envelope::List;
use crate::api::parameter::{OF_KEYSET, VALUES};
use crate::cli::Failure;
use crate::cli::admin::access_key;
use crate::cli::remote::client::Client;
use crate::cli::remote::output::{printable, warn};
use crate::service::DEFAULT;
use crate::warning::Warning;

pub struct Step {
    /// Such as `keyset tokens`.
    pub subject: String,
    pub call: Call,
    /// `None` if an earlier step has shown it.
    pub difference: Option<Difference>,
    /// From its dry run.
    pub warnings: Vec<Warning>,
    /// It changes a rule that accepts the caller's own token.
    pub may_end_own_rights: bool,
}

pub enum Call {
    Send {
        method: Method,
        path: Vec<String>,
        body: Value,
    },
    CreateAccessKey(NewAccessKey),
    /// For the key that comes with a new keyset, whose id is not known before that is made. No change
    /// deletes it.
    FirstAccessKey {
        keyset: String,
        change: Option<AccessKeyChange>,
    },
    Delete(Vec<String>),
}

impl Step {
    /// `None` if the settings are the same. `before` is `None` for what does not exist yet.
    pub fn between(
        subject: String,
        before: Option<&Value>,
        after: &Value,
        call: Call,
    ) -> Option<Self> {
        let changes = audit::changes(before.unwrap_or(&Value::Null), after);
        if before.is_some() && changes.is_none() {
            return None;
        }
        let difference = Difference {
            action: before.map_or(Action::Create, |_| Action::Update),
            subject: subject.clone(),
            changes: changes.unwrap_or_else(|| serde_json::json!({})),
        };
        Some(Self {
            subject,
            call,
            difference: Some(difference),
            warnings: Vec::new(),
            may_end_own_rights: false,
        })
    }

    pub fn deleting(subject: String, call: Call) -> Self {
        let difference = Difference {
            action: Action::Delete,
            subject: subject.clone(),
            changes: serde_json::json!({}),
        };
        Self {
            subject,
            call,
            difference: Some(difference),
            warnings: Vec::new(),
            may_end_own_rights: false,
        }
    }

    pub fn deletes(&self) -> bool {
        self.difference
            .as_ref()
            .is_some_and(|it| it.action == Action::Delete)
    }

    /// Each names the step.
    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        self.warnings
            .iter()
            .map(|warning| self.naming_the_step(warning))
    }

    /// Makes the call, and prints and gives the warnings that no dry run could.
    pub async fn take(&self, client: &Client) -> Result<Vec<Warning>, Failure> {
        let warnings = self.call.make(client).await.map_err(|failure| {
            let subject = printable(&self.subject);
            format!("{subject}: {failure}. The changes above were made; run it again for the rest")
        })?;
        let is_new =
            |warning: &&Warning| self.warnings.iter().all(|shown| shown.code != warning.code);
        let new = Vec::from_iter(
            warnings
                .iter()
                .filter(is_new)
                .map(|it| self.naming_the_step(it)),
        );
        new.iter().try_for_each(warn)?;
        Ok(new)
    }

    fn naming_the_step(&self, warning: &Warning) -> Warning {
        Warning {
            message: format!("{}: {}", self.subject, warning.message),
            ..warning.clone()
        }
    }
}

impl Call {
    pub fn send(method: Method, path: &[&str], body: &impl Serialize) -> Self {
        Self::Send {
            method,
            path: path.iter().map(|segment| (*segment).to_owned()).collect(),
            body: serde_json::json!(body),
        }
    }

    async fn make(&self, client: &Client) -> Result<Vec<Warning>, Failure> {
        Ok(match self {
            Self::Send { method, path, body } => {
                let path: Vec<_> = path.iter().map(String::as_str).collect();
                client
                    .call::<Empty>(method.clone(), &path, body)
                    .await?
                    .warnings
            }
            Self::CreateAccessKey(request) => access_key::create(client, request).await?.warnings,
            Self::FirstAccessKey { keyset, change } => {
                let listed = list_access_keys(client, Some(keyset)).await?;
                let first = listed
                    .iter()
                    .find(|key| key.name.as_deref() == Some(DEFAULT));
                let path = [
                    "access-keys",
                    &first.ok_or("the keyset came without it")?.id,
                ];
                match change {
                    Some(change) => {
                        client
                            .call::<Empty>(Method::PATCH, &path, change)
                            .await?
                            .warnings
                    }
                    None => client.delete_with_warnings(&path).await?,
                }
            }
            Self::Delete(path) => {
                client
                    .delete_with_warnings(&Vec::from_iter(path.iter().map(String::as_str)))
                    .await?
            }
        })
    }
}

/// Without their values, so that the call is not audited.
pub async fn list_access_keys(
    client: &Client,
    keyset: Option<&str>,
) -> Result<Vec<AccessKeyView>, Failure> {
    let query = [
        (&VALUES, Some(false.to_string())),
        (&OF_KEYSET, keyset.map(str::to_owned)),
    ];
    Ok(client
        .get_with::<List<AccessKeyView>>(&["access-keys"], &query)
        .await?
        .value
        .value)
}
