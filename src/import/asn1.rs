//! A few steps for walking BER, on top of the parser that `x509-parser` brings.

use x509_parser::asn1_rs::{Any, Class, FromBer, Oid, Tag};
use x509_parser::nom;
use zeroize::Zeroizing;

use super::error::ImportError;

pub type Result<T> = std::result::Result<T, ImportError>;

const MALFORMED: ImportError = ImportError::Damaged("its ASN.1 structure");
/// BER may cut a string into pieces, and those again.
const MAX_STRING_NESTING: u8 = 4;

/// One ASN.1 value.
#[derive(Clone)]
pub struct Node<'a> {
    any: Any<'a>,
    /// With tag and length.
    pub encoded: &'a [u8],
}

impl<'a> Node<'a> {
    /// Reads the first value. What follows it, such as the zeros that Windows pads with, is left
    /// alone.
    pub fn first(bytes: &'a [u8]) -> Result<Self> {
        match Any::from_ber(bytes) {
            Ok((rest, any)) => Ok(Self {
                any,
                encoded: &bytes[..bytes.len() - rest.len()],
            }),
            Err(nom::Err::Incomplete(_)) => Err(ImportError::Truncated),
            Err(_) => Err(MALFORMED),
        }
    }

    /// Whether it has this universal type.
    pub fn is(&self, tag: Tag) -> bool {
        self.any.class() == Class::Universal && self.any.tag() == tag
    }

    /// Whether it has the context-specific tag `[number]`.
    pub fn is_tagged(&self, number: u32) -> bool {
        self.any.class() == Class::ContextSpecific && self.any.tag() == Tag(number)
    }

    /// Its bytes, without tag and length.
    pub fn content(&self) -> &'a [u8] {
        self.any.data
    }

    /// The members of a SEQUENCE, a SET or an explicit tag.
    pub fn children(&self) -> Result<Vec<Self>> {
        if !self.any.header.is_constructed() {
            return Err(MALFORMED);
        }
        let (mut children, mut rest) = (Vec::new(), self.content());
        while !rest.is_empty() {
            let child = Self::first(rest).map_err(|_| MALFORMED)?;
            rest = &rest[child.encoded.len()..];
            children.push(child);
        }
        Ok(children)
    }

    /// The first `N` children, and the optional ones after them.
    pub fn split<const N: usize>(&self) -> Result<([Self; N], Vec<Self>)> {
        let mut required = self.children()?;
        let optional = required.split_off(N.min(required.len()));
        Ok((required.try_into().map_err(|_| MALFORMED)?, optional))
    }

    /// The first `N` children.
    pub fn fields<const N: usize>(&self) -> Result<[Self; N]> {
        Ok(self.split()?.0)
    }

    /// The value inside an explicit tag.
    pub fn inner(&self) -> Result<Self> {
        self.fields().map(|[inner]| inner)
    }

    /// In dotted form.
    pub fn oid(&self) -> Result<String> {
        if self.is(Tag::Oid) && (1..=32).contains(&self.content().len()) {
            Ok(Oid::new(self.content().into()).to_id_string())
        } else {
            Err(MALFORMED)
        }
    }

    /// An AlgorithmIdentifier: its OID and its parameters.
    pub fn algorithm(&self) -> Result<(String, Option<Self>)> {
        let ([oid], parameters) = self.split()?;
        Ok((oid.oid()?, parameters.into_iter().next()))
    }

    /// Saturates, so that an absurd count is refused as too large.
    pub fn count(&self) -> Result<u64> {
        if !self.is(Tag::Integer) {
            return Err(MALFORMED);
        }
        Ok(self.content().iter().fold(0, |sum: u64, byte| {
            sum.saturating_mul(256).saturating_add(u64::from(*byte))
        }))
    }

    /// The bytes of a string, put together if BER cut it into pieces.
    pub fn octets(&self) -> Result<Zeroizing<Vec<u8>>> {
        let mut octets = Zeroizing::new(Vec::with_capacity(self.content().len()));
        self.append_octets(&mut octets, MAX_STRING_NESTING)?;
        Ok(octets)
    }

    fn append_octets(&self, octets: &mut Vec<u8>, depth_left: u8) -> Result<()> {
        if self.any.header.is_primitive() {
            octets.extend_from_slice(self.content());
            return Ok(());
        }
        let depth_left = depth_left.checked_sub(1).ok_or(MALFORMED)?;
        self.children()?
            .iter()
            .try_for_each(|piece| piece.append_octets(octets, depth_left))
    }
}
