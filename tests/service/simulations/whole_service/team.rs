//! A team that owns the keyset `a`. Whatever it does, all else stays as it was, and goes unnamed.

use super::{Change, World};
use crate::support::*;

const LISTS: [&str; 4] = [
    "/v1/keysets",
    "/v1/trust-rules",
    "/v1/access-keys?values=true",
    "/v1/access-keys?deleted=true",
];

/// The id of a keyset or access key, or the name of a rule.
fn name_of(entry: &Value) -> &str {
    entry.get("id").unwrap_or(&entry["name"]).text()
}

fn is_the_teams(entry: &Value) -> bool {
    let keyset = entry["keyset"]
        .as_str()
        .or(entry["keys"].is_array().then(|| name_of(entry)));
    keyset.is_some_and(|name| name.split('.').next() == Some("a"))
        || ["Signer:a", "Owner:A"]
            .iter()
            .any(|it| entry["role"] == *it)
}

async fn everything_seen_by(api: &Api) -> Vec<Value> {
    let mut entries = Vec::new();
    for path in LISTS {
        entries.extend_from_slice(api.get(path).await.ok()["value"].items());
    }
    for entry in &mut entries {
        entry
            .as_object_mut()
            .unwrap()
            .retain(|name, _| !["lastUsedAt", "source"].contains(&name.as_str()));
    }
    entries
}

impl World {
    async fn outside_the_team(&self) -> Vec<Value> {
        let all = everything_seen_by(self.server()).await;
        all.into_iter()
            .filter(|entry| !is_the_teams(entry))
            .collect()
    }

    /// `None` if the team may not make the change.
    pub(super) async fn try_as_the_team(&mut self, change: &Change) -> Option<Answer> {
        let before = self.outside_the_team().await;
        let own_settings = [
            self.server().get("a").await,
            self.server().get("a.bak").await,
        ]
        .map(|it| it.json["alsoPublish"].clone());
        let answer = self
            .send(&self.server().with_key(&self.team_key), change, "")
            .await;
        assert_eq!(
            self.outside_the_team().await,
            before,
            "{} {}",
            change.method,
            change.path
        );

        // `default` is a keyset outside, and also the name of one of the team's own access keys.
        let known = json!([own_settings, change.body, "default"]).to_string();
        for name in before
            .iter()
            .map(name_of)
            .filter(|name| !known.contains(&format!("\"{name}\"")))
        {
            let is_named = [format!("'{name}'"), format!("\"{name}\"")]
                .iter()
                .any(|it| answer.text.contains(it));
            assert!(!is_named, "'{name}' is named in {}", answer.text);
        }
        let is_refused = answer.status == 403;
        self.note(
            if is_refused {
                "the team is refused"
            } else {
                "the team does it"
            },
            "",
        );
        (!is_refused).then_some(answer)
    }

    pub(super) async fn check_what_the_team_sees(&self) {
        let team = self.server().with_key(&self.team_key);
        let mut own = everything_seen_by(self.server()).await;
        own.retain(is_the_teams);
        assert_eq!(everything_seen_by(&team).await, own);

        for event in team.get("/v1/audit").await.ok()["value"].items() {
            let mut roles = event["changes"]["role"]
                .as_object()
                .into_iter()
                .flat_map(|it| it.values());
            let is_of_a_credential = event.get("keyset").is_none()
                && roles.all(|it| it.is_null() || is_the_teams(&json!({ "role": it })));
            assert!(
                is_the_teams(event) || is_of_a_credential,
                "the team reads {event}"
            );
        }
    }
}
