//! Tokens for Key Vault from Microsoft Entra, by Azure's usual variables.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use reqwest::{Client, RequestBuilder};
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::timeout;
use url::Url;
use zeroize::Zeroizing;

use crate::outbound::{Authorities, client_for, secure_url};
use crate::provider::backend::{Fault, FaultKind, Outcome};
use crate::provider::http::{self, Endpoint};
use crate::provider::secret_file;

const PUBLIC_AUTHORITY: &str = "https://login.microsoftonline.com";
const PUBLIC_VAULTS: &str = "vault.azure.net";
const INSTANCE_METADATA: &str = "http://169.254.169.254/metadata/identity/oauth2/token";
const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
/// For an answer that does not say how long its token lives.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(600);
/// While the old token is still good, a renewal must leave time for the call that it holds up.
const RENEWAL_TIMEOUT: Duration = Duration::from_secs(2);
/// Between attempts at a new token, so that an outage does not become a flood of them.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

type Token = Arc<Zeroizing<String>>;

/// Keeps one token, and renews it when half of its time is used.
pub struct Tokens {
    /// What the tokens are for, such as `https://vault.azure.net`.
    resource: String,
    /// Trusted besides the system's.
    authorities: Option<Authorities>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    current: Option<Issued>,
    last_failure: Option<(Instant, Fault)>,
}

struct Issued {
    token: Token,
    at: Instant,
    lifetime: Duration,
}

impl Tokens {
    /// Asks for none yet.
    pub fn new(vault: &Endpoint) -> Self {
        // A national cloud or a Managed HSM has its own domain, which is also its resource.
        let host = vault.url.host_str().unwrap_or_default();
        let (_, domain) = host.split_once('.').unwrap_or_default();
        let is_of_azure = domain.starts_with("vault.") || domain.starts_with("managedhsm.");
        Self {
            resource: format!(
                "https://{}",
                if is_of_azure { domain } else { PUBLIC_VAULTS }
            ),
            authorities: vault.authorities.clone(),
            state: Mutex::default(),
        }
    }

    /// A good token, and another than the one that was `refused`.
    pub async fn get(&self, refused: Option<&Token>) -> Outcome<Token> {
        let mut state = self.state.lock().await;
        let mut still_good = None;
        if let Some(issued) = &state.current {
            let age = issued.at.elapsed();
            // One that is refused as soon as it is issued would be refused again.
            let is_refused = refused == Some(&issued.token) && age > PAUSE_AFTER_FAILURE;
            if !is_refused && age < issued.lifetime / 2 {
                return Ok(issued.token.clone());
            }
            still_good = (!is_refused && age < issued.lifetime).then(|| issued.token.clone());
        }
        if let Some((at, fault)) = &state.last_failure
            && at.elapsed() < PAUSE_AFTER_FAILURE
        {
            return still_good.ok_or_else(|| fault.clone());
        }
        let asked = match still_good {
            Some(_) => timeout(RENEWAL_TIMEOUT, self.ask()).await,
            None => Ok(self.ask().await),
        };
        match asked.unwrap_or_else(|_| Err(Fault::no_answer())) {
            Ok(issued) => Ok(state.current.insert(issued).token.clone()),
            Err(Fault { cause, .. }) => {
                let fault = FaultKind::Unreachable.because(format!("no token from Entra: {cause}"));
                state.last_failure = Some((Instant::now(), fault.clone()));
                still_good.ok_or(fault)
            }
        }
    }

    /// By a client secret, else by workload identity, else as a managed identity.
    async fn ask(&self) -> Outcome<Issued> {
        let at = Instant::now();
        let (request, secret) = if let Some(secret) = variable("AZURE_CLIENT_SECRET") {
            (self.as_client(&[("client_secret", &secret)])?, secret)
        } else if let Some(path) = variable("AZURE_FEDERATED_TOKEN_FILE") {
            // The kubelet replaces the file, so it is read each time.
            let assertion = secret_file::read(Path::new(&*path), "AZURE_FEDERATED_TOKEN_FILE")?;
            let proof = [
                ("client_assertion_type", JWT_BEARER),
                ("client_assertion", &assertion),
            ];
            (self.as_client(&proof)?, assertion)
        } else {
            let secret = variable("IDENTITY_HEADER").unwrap_or_default();
            (self.as_managed_identity(&secret)?, secret)
        };
        let answer = http::send(request).await?;
        if !answer.status.is_success() {
            // App Service has a form of its own.
            let fields = ["error_description", "message"].map(|name| answer.json[name].as_str());
            let message = fields.into_iter().flatten().next().unwrap_or_default();
            return Err(answer.fault(FaultKind::WrongCredential, message, &[&secret]));
        }
        let token = http::text(&answer.json, "access_token")?;
        Ok(Issued {
            token: Arc::new(Zeroizing::new(token.to_owned())),
            at,
            lifetime: seconds(&answer.json["expires_in"]).unwrap_or(ASSUMED_LIFETIME),
        })
    }

    fn as_client(&self, proof: &[(&str, &str)]) -> Outcome<RequestBuilder> {
        let required = |name| {
            let missing = || FaultKind::WrongCredential.because(format!("{name} is not set"));
            variable(name).ok_or_else(missing)
        };
        let (tenant, client_id) = (required("AZURE_TENANT_ID")?, required("AZURE_CLIENT_ID")?);
        let authority = variable("AZURE_AUTHORITY_HOST");
        let authority = authority
            .as_ref()
            .map_or(PUBLIC_AUTHORITY, |host| host.as_str());
        let scheme = if authority.contains("://") {
            ""
        } else {
            "https://"
        };
        let base = authority.trim_end_matches('/');
        let url = secure_url(&format!("{scheme}{base}/{}/oauth2/v2.0/token", *tenant));
        let url = url.map_err(|cause| {
            FaultKind::WrongCredential.because(format!("AZURE_AUTHORITY_HOST {cause}"))
        })?;

        let scope = format!("{}/.default", self.resource);
        let mut form = vec![
            ("grant_type", "client_credentials"),
            ("client_id", &client_id),
            ("scope", &scope),
        ];
        form.extend(proof);
        Ok(self.client(&url)?.post(url).form(&form))
    }

    /// App Service and Container Apps name their endpoint. Anywhere else it is the instance's.
    fn as_managed_identity(&self, secret: &str) -> Outcome<RequestBuilder> {
        let endpoint = variable("IDENTITY_ENDPOINT");
        // These two set the same variable, and speak other protocols.
        if endpoint.is_some()
            && (secret.is_empty() || variable("IDENTITY_SERVER_THUMBPRINT").is_some())
        {
            return Err(FaultKind::WrongCredential.because(
                "the managed identities of Azure Arc and Service Fabric are not supported; set \
                 AZURE_CLIENT_SECRET or AZURE_FEDERATED_TOKEN_FILE",
            ));
        }
        let (url, version, header, value) = match &endpoint {
            Some(url) => (url.as_str(), "2019-08-01", "x-identity-header", secret),
            None => (INSTANCE_METADATA, "2018-02-01", "metadata", "true"),
        };
        let url = Url::parse(url)
            .map_err(|_| FaultKind::WrongCredential.because("IDENTITY_ENDPOINT is not a URL"))?;
        let client_id = variable("AZURE_CLIENT_ID");
        let query = [
            ("api-version", Some(version)),
            ("resource", Some(&self.resource)),
            ("client_id", client_id.as_ref().map(|id| id.as_str())),
        ];
        let request = self.client(&url)?.get(url).query(&query);
        Ok(request.header(header, http::secret_header(value)?))
    }

    fn client(&self, url: &Url) -> Outcome<Client> {
        let builder = client_for(url);
        // Only metadata services speak plain HTTP, and their answers must pass no proxy.
        http::build(if url.scheme() == "http" {
            builder.no_proxy().tls_certs_only([])
        } else if let Some(given) = &self.authorities {
            let mut all = Authorities::of_the_system();
            all.0.extend_from_slice(&given.0);
            http::trusting(all, builder)?
        } else {
            builder
        })
    }
}

/// Trimmed, and `None` if it is empty.
fn variable(name: &str) -> Option<Zeroizing<String>> {
    let value = Zeroizing::new(std::env::var(name).ok()?);
    let trimmed = Zeroizing::new(value.trim().to_owned());
    (!trimmed.is_empty()).then_some(trimmed)
}

/// Entra sends a number, and the metadata service a string.
fn seconds(value: &Value) -> Option<Duration> {
    let seconds = value.as_u64().or_else(|| value.as_str()?.parse().ok());
    seconds.map(Duration::from_secs)
}
