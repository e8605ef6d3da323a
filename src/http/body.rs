//! Receiving a request body within limits, and reading it into a request type.

use std::borrow::Cow;
use std::cell::Cell;
use std::io::Read;
use std::time::Duration;

use actix_web::HttpRequest;
use actix_web::dev::Payload;
use actix_web::http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use flate2::read::MultiGzDecoder;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;
use utoipa::ToSchema;

use super::dialect::Dialect;
use crate::api::envelope::Empty;
use crate::api::oauth::TokenForm;
use crate::api::parameter::DRY_RUN;
use crate::api::schema::Components;
use crate::encoding::forgiving::Members;
use crate::encoding::json::{self, RawObject};
use crate::encoding::{strict, text};
use crate::error::{Code, Error, Result};
use crate::warning::Warning;

const MAX_MIB: usize = 1;
const MAX_LEN: usize = MAX_MIB << 20;
/// A body that is too large is still read this far, or its sender would see a reset and no 413.
const MAX_DISCARDED: usize = 16 * MAX_LEN;
const RECEIVE_TIME: Duration = Duration::from_secs(30);
/// How many times its size a body can take while it is worked on: as it came, as it was read, and as
/// part of a token and of the response.
const COPIES: usize = 5;
/// What each value of a management call's JSON takes, once it is read into a tree.
const BYTES_FOR_A_VALUE: usize = 128;
/// So that every body of a size that is allowed fits into one caller's share.
const MAX_TREE_BYTES: usize = 64 << 20;
/// Room for a workload's token with many groups in it.
const MAX_FORM_KIB: usize = 32;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Not `Debug`: it can hold a key.
pub struct Body {
    bytes: Vec<u8>,
    charset: Option<String>,
}

/// What a handler can take as its second argument.
pub trait FromBody: Sized + Send + 'static {
    /// It takes the body, so that a file that waits in a queue is not kept twice.
    fn read(body: Body, dialect: Dialect) -> Result<(Self, Vec<Warning>)>;

    /// `None` if callers need send no body.
    fn describe(components: &mut Components) -> Option<Value>;
}

/// The body of a management call, in any form that people write.
pub struct Forgiving<T>(pub T);

impl<T: DeserializeOwned + ToSchema + Send + 'static> FromBody for Forgiving<T> {
    fn read(body: Body, dialect: Dialect) -> Result<(Self, Vec<Warning>)> {
        let mut members = body.members().map_err(|error| error.within("the body"))?;
        // Ignoring it like any unknown field would make the change for real.
        if members.take(DRY_RUN.name)? == Some(true) {
            return Err(Error::invalid(
                "'dryRun' belongs in the URL, not in the body",
            ));
        }
        let (request, warnings) = members.hiding(dialect.foreign_members()).into_struct()?;
        Ok((Self(request), warnings))
    }

    fn describe(components: &mut Components) -> Option<Value> {
        Some(components.reference::<T>())
    }
}

/// For a handler that decides itself what becomes of the warnings about its body.
impl<B: FromBody> FromBody for (B, Vec<Warning>) {
    fn read(body: Body, dialect: Dialect) -> Result<(Self, Vec<Warning>)> {
        Ok((B::read(body, dialect)?, Vec::new()))
    }

    fn describe(components: &mut Components) -> Option<Value> {
        B::describe(components)
    }
}

/// The body of a call that uses keys: strict JSON, with no unknown field.
pub struct Strict<T>(pub T);

impl<T: DeserializeOwned + ToSchema + Send + 'static> FromBody for Strict<T> {
    fn read(body: Body, _: Dialect) -> Result<(Self, Vec<Warning>)> {
        Ok((Self(body.read_strictly()?), Vec::new()))
    }

    fn describe(components: &mut Components) -> Option<Value> {
        Some(components.reference::<T>())
    }
}

/// No body, or `{}`.
pub struct NoMembers;

impl FromBody for NoMembers {
    fn read(body: Body, _: Dialect) -> Result<(Self, Vec<Warning>)> {
        let Empty {} = body.read_strictly()?;
        Ok((Self, Vec::new()))
    }

    fn describe(_: &mut Components) -> Option<Value> {
        None
    }
}

/// Whatever is sent is ignored.
impl FromBody for () {
    fn read(_: Body, _: Dialect) -> Result<(Self, Vec<Warning>)> {
        Ok(((), Vec::new()))
    }

    fn describe(_: &mut Components) -> Option<Value> {
        None
    }
}

impl Body {
    /// Waits for the whole body, and unpacks it if it is gzip. `reserve` is asked for the memory.
    pub async fn receive(
        request: &HttpRequest,
        payload: &mut Payload,
        reserve: &impl Fn(usize) -> Result<()>,
    ) -> Result<Self> {
        let header = |name| request.headers().get(name)?.to_str().ok();
        let announced = header(CONTENT_LENGTH).and_then(|it| it.parse().ok());
        let Ok(received) = timeout(RECEIVE_TIME, collect(payload, announced, reserve)).await else {
            let seconds = RECEIVE_TIME.as_secs();
            return Err(Code::RequestTimeout
                .because(format!("the body did not arrive within {seconds} seconds")));
        };
        let mut bytes = received?;
        if bytes.starts_with(&GZIP_MAGIC) {
            bytes = gunzip(&bytes)?;
            reserve(COPIES * bytes.len())?;
        } else if !bytes.is_empty() && !header(CONTENT_ENCODING).is_none_or(is_plain) {
            return Err(Error::invalid(
                "the body is not gzip, the only Content-Encoding that is read; send it as gzip or \
                 plain",
            ));
        }
        Ok(Self {
            bytes,
            charset: header(CONTENT_TYPE).and_then(charset),
        })
    }

    /// The token endpoint's form. Nobody has been authenticated yet, so it gets little memory.
    pub async fn receive_form(request: &HttpRequest, payload: &mut Payload) -> Result<TokenForm> {
        let reserved = Cell::new(0);
        let reserve = |bytes| {
            reserved.set(reserved.get() + bytes);
            if reserved.get() > COPIES * (MAX_FORM_KIB << 10) {
                return Err(Code::TooLarge.because(format!(
                    "the form is larger than {MAX_FORM_KIB} KiB; send less"
                )));
            }
            Ok(())
        };
        let body = Self::receive(request, payload, &reserve).await?;
        TokenForm::parse(&body.text().map_err(|error| error.within("the body"))?)
    }

    /// At most how much memory it takes as a tree of values, beyond its text.
    pub fn size_as_a_tree(&self) -> usize {
        let values = self.bytes.iter().filter(|byte| b",[{".contains(byte));
        (BYTES_FOR_A_VALUE * values.count()).min(MAX_TREE_BYTES)
    }

    /// No body is the same as `{}`.
    fn members(&self) -> Result<Members> {
        let text = self.text()?;
        if text.trim().is_empty() {
            return Members::new(json!({}));
        }
        Members::new(json::parse_forgiving(&text)?)
    }

    fn read_strictly<T: DeserializeOwned>(&self) -> Result<T> {
        let in_the_body = |error: Error| error.within("the body");
        let text = self.text().map_err(in_the_body)?;
        let text = if text.trim().is_empty() { "{}" } else { &text };
        json::check_depth(text).map_err(in_the_body)?;
        strict::read(RawObject::parse(text).map_err(in_the_body)?)
    }

    fn text(&self) -> Result<Cow<'_, str>> {
        text::decode(&self.bytes, self.charset.as_deref())
    }
}

/// Some clients name the charset in `Content-Encoding`.
fn is_plain(encoding: &str) -> bool {
    ["identity", "utf-8"]
        .iter()
        .any(|plain| plain.eq_ignore_ascii_case(encoding.trim()))
}

fn charset(content_type: &str) -> Option<String> {
    let mut parameters = content_type
        .split(';')
        .filter_map(|parameter| parameter.split_once('='));
    let (_, value) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))?;
    Some(value.trim_matches([' ', '"', '\'']).to_owned())
}

/// A body that is refused is still read to its end, so that its sender gets to see why.
async fn collect(
    payload: &mut Payload,
    announced: Option<usize>,
    reserve: &impl Fn(usize) -> Result<()>,
) -> Result<Vec<u8>> {
    let mut kept = Ok(Vec::new());
    let mut received = 0;
    while received <= MAX_DISCARDED
        && let Some(chunk) = payload.next().await
    {
        let chunk = chunk.map_err(|_| Error::invalid("the body was cut off; send it again"))?;
        received += chunk.len();
        let expected = received.max(announced.unwrap_or(0));
        kept = kept.and_then(|mut bytes| {
            if expected > MAX_LEN {
                return Err(too_large());
            }
            if expected > bytes.capacity() {
                let more = expected.max(2 * bytes.capacity()).min(MAX_LEN) - bytes.capacity();
                reserve(COPIES * more)?;
                bytes.reserve_exact(bytes.capacity() + more - bytes.len());
            }
            bytes.extend_from_slice(&chunk);
            Ok(bytes)
        });
    }
    if received > MAX_LEN {
        Err(too_large())
    } else {
        kept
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
    Code::TooLarge.because(format!(
        "the body is larger than {MAX_MIB} MiB; send less in one call"
    ))
}
