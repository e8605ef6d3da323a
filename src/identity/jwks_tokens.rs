//! `--jwks-token`: the bearer tokens that some issuers want before they show their keys.
//!
//! Only the operator pairs a URL with a file. If a trust rule could, its author could have any file
//! that the service can read sent to any host.

use std::path::PathBuf;

use reqwest::header::HeaderValue;
use url::Url;
use zeroize::Zeroizing;

use crate::encoding::text;
use crate::error::{Error, Result};
use crate::outbound::secure_url;

/// For each URL, the file that holds its token.
#[derive(Default)]
pub struct JwksTokens(Vec<(Url, PathBuf)>);

impl JwksTokens {
    /// Each of `lists` is one `URL=FILE`, or several with commas between them.
    pub fn parse(lists: &[String]) -> Result<Self> {
        let invalid = |cause: &str| Error::invalid(format!("--jwks-token {cause}"));
        let mut all: Vec<(Url, PathBuf)> = Vec::new();
        for pair in lists.iter().flat_map(|list| pairs_in(list)) {
            let parts = pair
                .rsplit_once('=')
                .map(|(url, file)| (url.trim(), file.trim()));
            let (url, file) = parts
                .filter(|(_, file)| !file.is_empty())
                .ok_or_else(|| invalid("must be URL=FILE"))?;
            let url =
                secure_url(url).map_err(|cause| invalid(&format!("has a URL that {cause}")))?;
            if all
                .iter()
                .any(|(other, its_file)| *other == url && its_file != file)
            {
                return Err(invalid("gives two files for one URL"));
            }
            all.push((url, file.into()));
        }
        Ok(Self(all))
    }

    /// Logs each file that cannot be used now. The service starts all the same, since the file may yet come.
    pub async fn warn_of_unusable_files(&self) {
        for (url, _) in &self.0 {
            if let Err(cause) = self.authorization_for(url).await {
                tracing::warn!(
                    host = url.host_str(),
                    cause,
                    "an issuer's keys will not be fetched"
                );
            }
        }
    }

    /// The header for exactly this URL. The file is read anew, since a kubelet keeps replacing it.
    /// Admins see the error, so it does not name the file.
    pub(super) async fn authorization_for(&self, url: &Url) -> Result<Option<HeaderValue>, String> {
        let Some((_, file)) = self.0.iter().find(|(paired, _)| paired == url).cloned() else {
            return Ok(None);
        };
        let read = tokio::task::spawn_blocking(|| std::fs::read(file)).await;
        let bytes = read
            .map_err(std::io::Error::other)
            .flatten()
            .map(Zeroizing::new);
        let bytes = bytes.map_err(|error| format!("its --jwks-token cannot be read: {error}"))?;
        let content = text::decode(&bytes, None).unwrap_or_default();
        let token = text::trim_pasted(&content);
        let header = HeaderValue::from_str(&format!("Bearer {token}")).ok();
        let mut header = header
            .filter(|_| !token.is_empty())
            .ok_or("its --jwks-token is empty, or not one line of text")?;
        header.set_sensitive(true);
        Ok(Some(header))
    }
}

/// A URL or a file's name may hold a comma too, so only one before a URL ends a pair.
fn pairs_in(list: &str) -> Vec<String> {
    let mut pairs: Vec<String> = Vec::new();
    for piece in list.split(',').filter(|piece| !piece.trim().is_empty()) {
        match pairs.last_mut() {
            Some(pair) if !piece.contains("://") => pair.extend([",", piece]),
            _ => pairs.push(piece.to_owned()),
        }
    }
    pairs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pairs_are_split_at_commas_and_at_their_last_equals_sign() {
        let read = |list: &str| {
            let tokens = JwksTokens::parse(&[list.to_owned()]).map_err(|error| error.message)?;
            Ok::<_, String>(Vec::from_iter(
                tokens
                    .0
                    .iter()
                    .map(|(url, file)| format!("{url} {}", file.display())),
            ))
        };
        assert_eq!(
            read("https://a/keys?x=1,2=/t, https://b/ = /u,\n").unwrap(),
            ["https://a/keys?x=1,2 /t", "https://b/ /u"]
        );
        for (list, cause) in [
            ("https://a/keys", "URL=FILE"),
            ("https://a/keys=", "URL=FILE"),
            ("http://a/keys=/t", "https"),
            ("https://a/=/t,https://a=/u", "two files"),
        ] {
            assert!(read(list).unwrap_err().contains(cause), "{list}");
        }
    }
}
