//! One call that `apply` is going to make, and the difference that it makes.

use std::fmt;

use reqwest::Method;
use serde::Serialize;
use serde_json::Value;

use crate::api::access_key::{AccessKeyChange, AccessKeyView, NewAccessKey};
use crate::api::audit;
use crate::api::envelope::Empty;
use crate::cli::Failure;
use crate::cli::admin::access_key;
use crate::cli::remote::client::Client;
use crate::cli::remote::output::{printable, warn};
use crate::warning::Warning;

pub struct Step {
    /// Such as `keyset tokens`.
    pub subject: String,
    pub call: Call,
    /// `None` if an earlier step has shown it.
    pub difference: Option<Difference>,
    /// From its dry run.
    pub warnings: Vec<Warning>,
}

pub enum Call {
    Send {
        method: Method,
        path: Vec<String>,
        body: Value,
    },
    CreateAccessKey(NewAccessKey),
    /// For the key that comes with a new keyset, whose id is not known before that is made.
    ChangeFirstAccessKey {
        keyset: String,
        change: AccessKeyChange,
    },
}

/// What is printed for a step. It never holds a secret.
#[derive(Serialize)]
pub struct Difference {
    /// `create` or `update`.
    action: &'static str,
    subject: String,
    /// As in the audit trail.
    changes: Value,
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
            action: before.map_or("create", |_| "update"),
            subject: subject.clone(),
            changes: changes.unwrap_or_else(|| serde_json::json!({})),
        };
        Some(Self {
            subject,
            call,
            difference: Some(difference),
            warnings: Vec::new(),
        })
    }

    /// Each names the step.
    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        self.warnings
            .iter()
            .map(|warning| self.naming_the_step(warning))
    }

    /// Makes the call, and prints the warnings that no dry run could give.
    pub async fn take(&self, client: &Client) -> Result<(), Failure> {
        let warnings = self.call.make(client).await.map_err(|failure| {
            let subject = printable(&self.subject);
            format!("{subject}: {failure}. The changes above were made; run it again for the rest")
        })?;
        for warning in warnings {
            if self.warnings.iter().all(|shown| shown.code != warning.code) {
                warn(&self.naming_the_step(&warning))?;
            }
        }
        Ok(())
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
            Self::ChangeFirstAccessKey { keyset, change } => {
                let path = ["keysets", keyset, "access-keys", crate::service::DEFAULT];
                let id = client.get::<AccessKeyView>(&path).await?.value.id;
                let path = ["access-keys", &id];
                client
                    .call::<Empty>(Method::PATCH, &path, change)
                    .await?
                    .warnings
            }
        })
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.action, printable(&self.subject))?;
        for (member, change) in self.changes.as_object().into_iter().flatten() {
            let shown = |side: &str| match &change[side] {
                Value::Null => "(unset)".to_owned(),
                value => printable(&value.to_string()),
            };
            if self.action == "create" {
                write!(f, "\n  {member}: {}", shown("to"))?;
            } else {
                write!(f, "\n  {member}: {} -> {}", shown("from"), shown("to"))?;
            }
        }
        Ok(())
    }
}
