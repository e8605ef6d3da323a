//! Receiving a request body within limits, and turning it into text.

use std::borrow::Cow;
use std::io::Read;
use std::time::Duration;

use actix_web::HttpRequest;
use actix_web::dev::Payload;
use actix_web::http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use flate2::read::MultiGzDecoder;
use futures_util::StreamExt;
use serde_json::json;
use tokio::time::timeout;

use crate::encoding::fields::Fields;
use crate::encoding::json::{self, RawObject};
use crate::encoding::text;
use crate::error::{Code, Error, Result};

const MAX_LEN: usize = 1024 * 1024;
/// A body that is too large is still read this far, or its sender would see a reset instead of the 413.
const MAX_DISCARDED: usize = 16 * MAX_LEN;
const RECEIVE_TIME: Duration = Duration::from_secs(30);
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Not `Debug`: it can hold a key.
pub struct Body {
    bytes: Vec<u8>,
    charset: Option<String>,
}

impl Body {
    pub async fn receive(request: &HttpRequest, payload: Payload) -> Result<Self> {
        let header = |name| {
            request
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
        };
        let late = |_| Code::RequestTimeout.because("the body did not arrive within 30 seconds");
        let mut bytes = timeout(RECEIVE_TIME, collect(payload))
            .await
            .map_err(late)??;

        let encoding = header(CONTENT_ENCODING).unwrap_or("identity").trim();
        if bytes.starts_with(&GZIP_MAGIC) {
            bytes = gunzip(&bytes)?;
        } else if !bytes.is_empty()
            && !["identity", "utf-8"]
                .iter()
                .any(|plain| plain.eq_ignore_ascii_case(encoding))
        {
            return Err(Error::invalid(
                "the body is not gzip, the only Content-Encoding that is read; send it as gzip or plain",
            ));
        }
        let parameters = header(CONTENT_TYPE)
            .into_iter()
            .flat_map(|value| value.split(';'))
            .filter_map(|parameter| parameter.split_once('='));
        let charset = parameters
            .filter(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))
            .map(|(_, value)| value.trim_matches([' ', '"', '\'']).to_owned())
            .next();
        Ok(Self { bytes, charset })
    }

    /// For management calls. No body is the same as `{}`.
    pub fn fields(&self) -> Result<Fields> {
        let text = self.text()?;
        let value = if text.trim().is_empty() {
            Ok(json!({}))
        } else {
            json::parse_forgiving(&text)
        };
        value
            .and_then(Fields::new)
            .map_err(|error| error.within("the body"))
    }

    /// For calls that use keys: strict JSON, with no members but `known`.
    pub fn with_strict<T>(
        &self,
        known: &[&str],
        read: impl FnOnce(&RawObject<'_>) -> Result<T>,
    ) -> Result<T> {
        let text = self.text()?;
        let text = if text.trim().is_empty() { "{}" } else { &text };
        let object = json::check_depth(text)
            .and_then(|()| RawObject::parse(text))
            .map_err(|error| error.within("the body"))?;
        object.allow_only(known)?;
        read(&object)
    }

    fn text(&self) -> Result<Cow<'_, str>> {
        text::decode(&self.bytes, self.charset.as_deref()).map_err(|error| error.within("the body"))
    }
}

async fn collect(mut payload: Payload) -> Result<Vec<u8>> {
    let (mut bytes, mut received) = (Vec::new(), 0);
    while received <= MAX_DISCARDED
        && let Some(chunk) = payload.next().await
    {
        let chunk = chunk.map_err(|_| Error::invalid("the body was cut off; send it again"))?;
        received += chunk.len();
        if received <= MAX_LEN {
            bytes.extend_from_slice(&chunk);
        }
    }
    if received > MAX_LEN {
        Err(too_large())
    } else {
        Ok(bytes)
    }
}

fn gunzip(compressed: &[u8]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = MultiGzDecoder::new(compressed)
        .take(MAX_LEN as u64 + 1)
        .read_to_end(&mut bytes);
    match read
        .map_err(|_| Error::invalid("the body's gzip data is damaged or cut off; send it again"))?
    {
        ..=MAX_LEN => Ok(bytes),
        _ => Err(too_large()),
    }
}

fn too_large() -> Error {
    Code::TooLarge.because("the body is larger than 1 MiB; send less in one call")
}
