//! Reads a request that uses keys into a derived struct, and forgives nothing.
//!
//! Programs write these requests, and a misspelt member must not change what a token says. A field
//! of the type `Box<RawValue>` gets its member exactly as it was written.

use std::vec;

use serde::de::value::StrDeserializer;
use serde::de::{DeserializeOwned, DeserializeSeed, Deserializer, Expected, MapAccess, Visitor};
use serde::forward_to_deserialize_any;
use serde_json::value::RawValue;

use super::json::{RawMember, RawObject};
use super::member_error::{MemberError, unknown_member};
use crate::error::{Result, quoted};

/// Refuses a member that `T` has no field for.
pub fn read<T: DeserializeOwned>(object: RawObject<'_>) -> Result<T> {
    let reader = ObjectReader {
        members: object.into_members(),
        current: None,
    };
    Ok(T::deserialize(reader)?)
}

struct ObjectReader<'a> {
    members: vec::IntoIter<RawMember<'a>>,
    current: Option<RawMember<'a>>,
}

impl<'de> Deserializer<'de> for ObjectReader<'de> {
    type Error = MemberError;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, MemberError> {
        for (name, _) in self.members.as_slice() {
            if !fields.contains(&name.as_ref()) {
                return Err(unknown_member(&quoted(name), fields).into());
            }
        }
        visitor.visit_map(self)
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        Err(MemberError::must_be(&visitor as &dyn Expected))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'de> MapAccess<'de> for ObjectReader<'de> {
    type Error = MemberError;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, MemberError> {
        self.current = self.members.next();
        let Some((name, _)) = &self.current else {
            return Ok(None);
        };
        seed.deserialize(StrDeserializer::new(name)).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, MemberError> {
        let (name, value) = self.current.take().ok_or(MemberError::Required)?;
        seed.deserialize(Member(value))
            .map_err(|error| error.in_member(&name))
    }
}

/// The value of one member. serde_json reads it, and its errors are replaced, as they quote it.
struct Member<'a>(&'a RawValue);

impl Member<'_> {
    fn is_null(&self) -> bool {
        self.0.get() == "null"
    }

    fn is_not(&self, expected: &str) -> MemberError {
        if self.is_null() {
            MemberError::Required
        } else {
            MemberError::must_be(expected)
        }
    }
}

impl<'de> Deserializer<'de> for Member<'de> {
    type Error = MemberError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        let expected = (&visitor as &dyn Expected).to_string();
        self.0
            .deserialize_any(visitor)
            .map_err(|_| self.is_not(&expected))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        if self.is_null() {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        self.0
            .deserialize_f64(visitor)
            .map_err(|_| self.is_not("a number"))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        self.0
            .deserialize_seq(visitor)
            .map_err(|_| self.is_not("an array"))
    }

    /// This is how `RawValue` asks for its text.
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, MemberError> {
        self.0
            .deserialize_newtype_struct(name, visitor)
            .map_err(|_| self.is_not("JSON"))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 char str string bytes byte_buf unit unit_struct
        tuple tuple_struct map struct enum identifier ignored_any
    }
}
